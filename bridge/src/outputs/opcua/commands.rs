//! The Write and Call services. The hub checks the values and the arguments.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use opcua::types::{
    AttributeId, CallMethodRequest, CallMethodResult, CallRequest, CallResponse, DiagnosticBits, DiagnosticInfo,
    NumericRange, RequestHeader, ResponseHeader, StatusCode, Variant, WriteRequest, WriteResponse, WriteValue,
};
use tokio::sync::Mutex;
use tokio_util::sync::DropGuard;

use super::address_space::{Address, AddressSpace, Kind, Node, Part};
use super::convert;
use super::limits::{self, operations};
use crate::hub::Device;
use crate::model::{CommandErrorKind, CommandResult, Fields, Input, Method, Origin, Permission, Request, Validity};

/// How many commands of one request may wait behind its oldest, so that a long request does not overrun a device's queue.
const WINDOW: usize = 32;

type Command = (Arc<Device>, Request);

/// Who sends the commands of one request. Dropping it withdraws all that are unsent.
pub struct Sender {
    origin: Origin,
    validity: Validity,
    order: Arc<Mutex<()>>,
    _withdrawal: DropGuard,
}

impl Sender {
    pub fn new(origin: Origin, validity: Validity, order: Arc<Mutex<()>>) -> Self {
        Self { origin, _withdrawal: validity.hung_up.clone().drop_guard(), validity, order }
    }

    /// Gives each command's result with its tag.
    async fn submit<T>(&self, commands: Vec<(T, Command)>) -> Vec<(T, CommandResult)> {
        let mut results = Vec::new();
        let mut in_flight = VecDeque::new();
        let turn = self.order.lock().await;
        for (tag, (device, request)) in commands {
            in_flight.push_back((tag, device.submit(request, self.origin.clone(), self.validity.clone())));
            if in_flight.len() > WINDOW
                && let Some((tag, result)) = in_flight.pop_front()
            {
                results.push((tag, result.await));
            }
        }
        drop(turn);
        for (tag, result) in in_flight {
            results.push((tag, result.await));
        }
        results
    }
}

pub fn write(
    space: &AddressSpace,
    sender: Sender,
    request: WriteRequest,
) -> Result<impl Future<Output = Result<WriteResponse, StatusCode>> + use<>, StatusCode> {
    let mut commands = Vec::new();
    let mut statuses = Vec::new();
    for (index, write) in operations(request.nodes_to_write, limits::NODES_PER_WRITE)?.iter().enumerate() {
        let command = set_command(space, write).map(|command| commands.push((index, command)));
        statuses.push(command.err().unwrap_or(StatusCode::Good));
    }
    Ok(async move {
        let mut diagnostics = Diagnostics::new(&request.request_header, statuses.len());
        for (index, result) in sender.submit(commands).await {
            statuses[index] = diagnostics.status(index, &result, &sender);
        }
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(WriteResponse { response_header, results: Some(statuses), diagnostic_infos: diagnostics.0 })
    })
}

/// `call_own` runs a method if it is one of the server's own.
pub fn call<F: FnMut(&CallMethodRequest) -> Option<CallMethodResult>>(
    space: &AddressSpace,
    sender: Sender,
    request: CallRequest,
    mut call_own: F,
) -> Result<BoxFuture<'static, Result<CallResponse, StatusCode>>, StatusCode> {
    let mut commands = Vec::new();
    let mut results = Vec::new();
    for (index, call) in operations(request.methods_to_call, limits::METHODS_PER_CALL)?.iter().enumerate() {
        results.push(call_own(call).unwrap_or_else(|| {
            let command = call_command(space, call).map(|(method, command)| commands.push(((index, method), command)));
            CallMethodResult { status_code: command.err().unwrap_or(StatusCode::Good), ..CallMethodResult::default() }
        }));
    }
    Ok(Box::pin(async move {
        let mut diagnostics = Diagnostics::new(&request.request_header, results.len());
        for ((index, method), result) in sender.submit(commands).await {
            results[index].status_code = diagnostics.status(index, &result, &sender);
            results[index].output_arguments = result.ok().map(|fields| outputs(method, &fields));
        }
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(CallResponse { response_header, results: Some(results), diagnostic_infos: diagnostics.0 })
    }))
}

/// One for each operation, if the client has asked for them.
struct Diagnostics(Option<Vec<DiagnosticInfo>>);

impl Diagnostics {
    fn new(header: &RequestHeader, operations: usize) -> Self {
        let is_wanted = header.return_diagnostics.contains(DiagnosticBits::OPERATIONAL_LEVEL_ADDITIONAL_INFO);
        Self(is_wanted.then(|| vec![DiagnosticInfo::default(); operations]))
    }

    /// Gives a result's status, and keeps its reason in words.
    fn status(&mut self, index: usize, result: &CommandResult, sender: &Sender) -> StatusCode {
        let Err(error) = result else { return StatusCode::Good };
        if let Some(info) = self.0.as_mut().and_then(|all| all.get_mut(index)) {
            info.additional_info = Some(error.message.as_str().into());
        }
        // "Busy" would invite the client to send again what it has just cancelled.
        let is_withdrawn = error.kind == CommandErrorKind::Busy && sender.validity.hung_up.is_cancelled();
        if is_withdrawn { StatusCode::BadRequestCancelledByClient } else { convert::command_status(error.kind) }
    }
}

fn set_command(space: &AddressSpace, write: &WriteValue) -> Result<Command, StatusCode> {
    let attribute = AttributeId::from_u32(write.attribute_id).map_err(|_| StatusCode::BadAttributeIdInvalid)?;
    let (Some(Address { device, part: Part::Point(point) }), AttributeId::Value) =
        (Address::parse(&write.node_id), attribute)
    else {
        space.find(&write.node_id).map_err(|_| StatusCode::BadNodeIdUnknown)?;
        space.attribute(&write.node_id, attribute, Permission::Read, convert::EPOCH)?;
        return Err(StatusCode::BadNotWritable);
    };
    let device = space.hub().device(device).ok_or(StatusCode::BadNodeIdUnknown)?;
    // A device takes only a whole value. Timestamps are ignored, since many clients always add them.
    if !matches!(write.index_range, NumericRange::None) || !write.value.status().is_good() {
        return Err(StatusCode::BadWriteNotSupported);
    }
    let value = convert::value(write.value.value.as_ref().unwrap_or(&Variant::Empty))?;
    Ok((device, Request::Set { point: point.to_owned(), value: Input::Typed(value) }))
}

fn call_command(space: &AddressSpace, call: &CallMethodRequest) -> Result<(&'static Method, Command), StatusCode> {
    let node = space.find(&call.method_id).map_err(|_| StatusCode::BadNodeIdUnknown)?;
    let Some(Node { device, kind: Kind::Method(method) }) = node.filter(|node| node.parent() == call.object_id) else {
        return Err(StatusCode::BadMethodInvalid);
    };
    let given = call.input_arguments.as_deref().unwrap_or_default();
    if given.len() > method.arguments.len() {
        return Err(StatusCode::BadTooManyArguments);
    }
    let mut arguments = Vec::new();
    for (index, argument) in method.arguments.iter().enumerate() {
        match given.get(index) {
            None | Some(Variant::Empty) if argument.required => return Err(StatusCode::BadArgumentsMissing),
            None | Some(Variant::Empty) => {}
            Some(given) => arguments.push((argument.name.to_owned(), Input::Typed(convert::value(given)?))),
        }
    }
    Ok((method, (device, Request::Call { method: method.name.to_owned(), arguments })))
}

/// Every declared result in its place, null where the reply lacks it.
fn outputs(method: &Method, fields: &Fields) -> Vec<Variant> {
    let field = |name| fields.iter().find(|(given, _)| *given == name).map(|(_, value)| convert::variant(value));
    method.results.iter().map(|&(name, _)| field(name).unwrap_or_default()).collect()
}
