//! The Write and Call services. The library checks neither values nor arguments; the hub does.

use std::collections::VecDeque;
use std::sync::Arc;

use opcua::server::node_manager::{MethodCall, ParsedWriteValue, WriteNode};
use opcua::types::{AttributeId, DiagnosticInfo, NumericRange, StatusCode, Variant};

use super::address::{Address, Part};
use super::node::{Kind, Nodes};
use super::{attributes, convert};
use crate::hub::Device;
use crate::model::{CommandError, CommandResult, Fields, Input, Method, Origin, Permission, Request, Validity};

/// How many commands of one request are in flight at once, so that a long request does not overrun a device's queue.
const WINDOW: usize = 32;

type Command = (Arc<Device>, Request);

pub async fn write(nodes: &Nodes, origin: Origin, validity: Validity, writes: &mut [&mut WriteNode]) {
    let mut commands = Vec::new();
    for write in writes {
        match set_command(nodes, write.value()) {
            Ok(command) => commands.push((write, command)),
            Err(status) => write.set_status(status),
        }
    }
    submit_in_order(origin, validity, commands, |write, result| match result {
        Ok(_) => write.set_status(StatusCode::Good),
        Err(error) => {
            write.set_status(convert::command_status(error.kind));
            write.set_diagnostic_info(diagnostics(error));
        }
    })
    .await;
}

pub async fn call(nodes: &Nodes, origin: Origin, validity: Validity, calls: &mut [&mut MethodCall]) {
    let mut commands = Vec::new();
    for call in calls {
        match call_command(nodes, call) {
            Ok((method, command)) => commands.push(((call, method), command)),
            Err(status) => call.set_status(status),
        }
    }
    submit_in_order(origin, validity, commands, |(call, method), result| match result {
        Ok(fields) => {
            call.set_status(StatusCode::Good);
            call.set_outputs(outputs(method, &fields));
        }
        Err(error) => {
            call.set_status(convert::command_status(error.kind));
            call.set_diagnostic_info(diagnostics(error));
        }
    })
    .await;
}

/// Dropping this, as the library does when the client's timeout hint has passed, withdraws all that is unsent.
async fn submit_in_order<T>(
    origin: Origin,
    validity: Validity,
    commands: Vec<(T, Command)>,
    set_result: impl Fn(T, CommandResult),
) {
    let mut commands = commands.into_iter();
    let mut in_flight = VecDeque::new();
    loop {
        for (item, (device, request)) in commands.by_ref().take(WINDOW - in_flight.len()) {
            in_flight.push_back((item, device.submit(request, origin.clone(), validity.clone())));
        }
        let Some((item, result)) = in_flight.pop_front() else { return };
        set_result(item, result.await);
    }
}

fn diagnostics(error: CommandError) -> DiagnosticInfo {
    DiagnosticInfo { additional_info: Some(error.message.into()), ..DiagnosticInfo::default() }
}

fn set_command(nodes: &Nodes, write: &ParsedWriteValue) -> Result<Command, StatusCode> {
    let (Some(Address { device, part: Part::Point(point) }), AttributeId::Value) =
        (Address::parse(&write.node_id), write.attribute_id)
    else {
        let node = nodes.find(&write.node_id).map_err(|_| StatusCode::BadNodeIdUnknown)?;
        attributes::attribute(&node, write.attribute_id, Permission::Read)?;
        return Err(StatusCode::BadNotWritable);
    };
    let device = nodes.hub.device(device).ok_or(StatusCode::BadNodeIdUnknown)?;
    // A device takes only a whole value. Timestamps are ignored, since many clients always add them.
    if !matches!(write.index_range, NumericRange::None) || !write.value.status().is_good() {
        return Err(StatusCode::BadWriteNotSupported);
    }
    let value = convert::value(write.value.value.as_ref().unwrap_or(&Variant::Empty))?;
    Ok((device, Request::Set { point: point.to_owned(), value: Input::Typed(value) }))
}

fn call_command(nodes: &Nodes, call: &MethodCall) -> Result<(&'static Method, Command), StatusCode> {
    let node = nodes.find(call.method_id()).map_err(|_| StatusCode::BadNodeIdUnknown)?;
    let Kind::Method(method) = node.kind else { return Err(StatusCode::BadMethodInvalid) };
    if *call.object_id() != node.parent() {
        return Err(StatusCode::BadMethodInvalid);
    }
    if call.arguments().len() > method.arguments.len() {
        return Err(StatusCode::BadTooManyArguments);
    }
    let mut arguments = Vec::new();
    for (index, argument) in method.arguments.iter().enumerate() {
        match call.arguments().get(index) {
            None | Some(Variant::Empty) if argument.required => return Err(StatusCode::BadArgumentsMissing),
            None | Some(Variant::Empty) => {}
            Some(given) => arguments.push((argument.name.to_owned(), Input::Typed(convert::value(given)?))),
        }
    }
    Ok((method, (node.device, Request::Call { method: method.name.to_owned(), arguments })))
}

/// Every declared result in its place, null where the reply lacks it.
fn outputs(method: &Method, fields: &Fields) -> Vec<Variant> {
    let field = |name| fields.iter().find(|(given, _)| *given == name).map(|(_, value)| convert::variant(value));
    method.results.iter().map(|&(name, _)| field(name).unwrap_or_default()).collect()
}
