//! The methods of the Server object (Part 5, 9.1 and 9.2).

use opcua::types::{CallMethodRequest, CallMethodResult, MethodId, ObjectId, StatusCode, Variant};

use crate::outputs::opcua::session::SessionId;
use crate::outputs::opcua::subscription::Subscriptions;

/// `None` if the method is not one of these. `room` is the number of bytes that the response may still take.
pub fn call(
    subscriptions: &mut Subscriptions,
    session: SessionId,
    request: &CallMethodRequest,
    room: &mut usize,
) -> Option<CallMethodResult> {
    let is_ours = |method: &_| matches!(method, MethodId::Server_GetMonitoredItems | MethodId::Server_ResendData);
    let method = request.method_id.as_method_id().ok().filter(is_ours)?;
    let outputs = subscription_id(request).and_then(|id| {
        let subscription = subscriptions.owned(session, id)?;
        if method == MethodId::Server_ResendData {
            subscription.items.resend_values();
            return Ok(Vec::new());
        }
        let (server_handles, client_handles): (Vec<u32>, Vec<u32>) = subscription.items.handles().unzip();
        *room = room.checked_sub(2 * size_of_val(&*server_handles)).ok_or(StatusCode::BadResponseTooLarge)?;
        Ok(vec![server_handles.into(), client_handles.into()])
    });
    Some(match outputs {
        Ok(outputs) => CallMethodResult { output_arguments: Some(outputs), ..CallMethodResult::default() },
        Err(status_code) => CallMethodResult {
            status_code,
            input_argument_results: (status_code == StatusCode::BadInvalidArgument)
                .then(|| vec![StatusCode::BadTypeMismatch]),
            ..CallMethodResult::default()
        },
    })
}

fn subscription_id(request: &CallMethodRequest) -> Result<u32, StatusCode> {
    match request.input_arguments.as_deref().unwrap_or_default() {
        _ if request.object_id != ObjectId::Server => Err(StatusCode::BadMethodInvalid),
        [] => Err(StatusCode::BadArgumentsMissing),
        [Variant::UInt32(id)] => Ok(*id),
        [_] => Err(StatusCode::BadInvalidArgument),
        _ => Err(StatusCode::BadTooManyArguments),
    }
}
