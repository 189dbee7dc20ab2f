use opcua::client::UARequest;
use opcua::client::services::Write;

use super::*;
use crate::model::{Action, CommandErrorKind, CommandResult, Value};

fn writing(name: &str, value: impl Into<Variant>) -> WriteValue {
    WriteValue::value_attr(id(name), value.into())
}

fn calling(object: &str, method: &str, arguments: Vec<Variant>) -> CallMethodRequest {
    CallMethodRequest { object_id: id(object), method_id: id(method), input_arguments: Some(arguments) }
}

/// Plays the device for one command.
async fn answer_next(commands: &mut CommandQueue, result: CommandResult) -> Action {
    let command = commands.recv().await.unwrap();
    command.commit().unwrap();
    let action = command.action().clone();
    command.answer(result);
    action
}

#[tokio::test]
async fn writes_of_any_numeric_type_arrive_in_order_however_many() {
    let mut site = Site::online().await;
    let mut values: Vec<Variant> = vec![0.1f32.into(), 7u8.into(), 8i64.into(), 9.25.into()];
    values.extend((0..100).map(Variant::Int32));
    let writes: Vec<_> = values.into_iter().map(|value| writing("plant/set/valve", value)).collect();
    let device = async {
        for expected in [0.1, 7.0, 8.0, 9.25].into_iter().chain((0..100).map(f64::from)) {
            let Action::Set { value, .. } = answer_next(&mut site.commands, Ok(vec![])).await else { panic!() };
            assert_eq!(value, Value::Number(expected));
        }
    };
    let (results, ()) = tokio::join!(site.session.write(&writes), device);
    assert_eq!(results.unwrap(), [StatusCode::Good; 104]);
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_sent_without_waiting_keep_their_order() {
    let mut site = Site::online().await;
    let requests = Vec::from_iter((0..25).map(|n| [writing("plant/set/valve", n)]));
    let client = futures_util::future::join_all(requests.iter().map(|request| site.session.write(request)));
    let device = async {
        for expected in 0..25 {
            let Action::Set { value, .. } = answer_next(&mut site.commands, Ok(vec![])).await else { panic!() };
            assert_eq!(value, Value::Number(expected.into()));
        }
    };
    tokio::join!(tokio::task::coop::unconstrained(client), device);
}

#[tokio::test]
async fn a_write_returns_the_result_from_the_device() {
    let mut site = Site::online().await;
    let writes = [writing("plant/set/note", "")];
    for (kind, status) in [
        (CommandErrorKind::Rejected, StatusCode::BadDeviceFailure),
        (CommandErrorKind::Unconfirmed, StatusCode::BadTimeout),
        (CommandErrorKind::Busy, StatusCode::BadResourceUnavailable),
    ] {
        let (results, _) =
            tokio::join!(site.session.write(&writes), answer_next(&mut site.commands, Err(kind.because("no"))));
        assert_eq!(results.unwrap(), [status]);
    }
    site.plant.batch().set_status(Status::Offline("silent".into()));
    assert_eq!(site.session.write(&writes).await.unwrap(), [StatusCode::BadNoCommunication]);
}

#[tokio::test]
async fn a_bad_write_never_reaches_the_device() {
    let site = Site::online().await;
    let valve = |value: Variant| writing("plant/set/valve", value);
    let mut with_bad_status = valve(1.into());
    with_bad_status.value.status = Some(StatusCode::BadSensorFailure);
    let (writes, expected): (Vec<_>, Vec<_>) = [
        (valve("5".into()), StatusCode::BadTypeMismatch),
        (valve(true.into()), StatusCode::BadTypeMismatch),
        (valve(Variant::Empty), StatusCode::BadTypeMismatch),
        (valve(vec![1.0].into()), StatusCode::BadTypeMismatch),
        (valve(f32::NAN.into()), StatusCode::BadTypeMismatch),
        (valve(101.into()), StatusCode::BadOutOfRange),
        (valve(u64::MAX.into()), StatusCode::BadOutOfRange),
        (with_bad_status, StatusCode::BadWriteNotSupported),
        (WriteValue { index_range: NumericRange::Index(0), ..valve(1.into()) }, StatusCode::BadWriteNotSupported),
        (WriteValue { attribute_id: AttributeId::AccessLevel as u32, ..valve(1.into()) }, StatusCode::BadNotWritable),
        (writing("plant/locked", false), StatusCode::BadNotWritable),
        (writing("plant#online", false), StatusCode::BadNotWritable),
        (writing("plant/set/valve#EURange", 1), StatusCode::BadNotWritable),
        (writing("plant/set/other", 1), StatusCode::BadNodeIdUnknown),
        (writing("other/set/valve", 1), StatusCode::BadNodeIdUnknown),
    ]
    .into_iter()
    .unzip();
    assert_eq!(site.session.write(&writes).await.unwrap(), expected);
    assert!(site.commands.is_empty());
}

#[tokio::test]
async fn a_write_is_withdrawn_once_the_timeout_hint_has_passed() {
    let mut site = Site::online().await;
    // On a busy machine the hint may pass before the write is queued at all.
    let command = loop {
        let write = Write::new(&site.session).node(writing("plant/set/valve", 1)).timeout(Duration::from_secs(1));
        assert!(write.send(site.session.channel()).await.is_err());
        if let Ok(command) = site.commands.try_recv() {
            break command;
        }
    };
    eventually(|| command.check_sendable().is_err(), || "the command is not withdrawn".into()).await;
}

#[tokio::test]
async fn a_cancelled_write_tells_which_of_its_commands_were_sent() {
    let mut site = Site::online().await;
    let write = Write::new(&site.session).nodes_to_write(vec![writing("plant/set/valve", 1); 2]);
    let handle = write.header().request_handle;
    let device = async {
        answer_next(&mut site.commands, Ok(vec![])).await;
        assert_eq!(site.session.cancel(handle).await.unwrap(), 1);
        let command = site.commands.recv().await.unwrap();
        let refusal = command.commit().unwrap_err();
        command.answer(Err(refusal));
    };
    let (response, ()) = tokio::join!(write.send(site.session.channel()), device);
    assert_eq!(response.unwrap().results.unwrap(), [StatusCode::Good, StatusCode::BadRequestCancelledByClient]);
}

#[tokio::test]
async fn optional_arguments_may_be_left_out_and_results_keep_their_places() {
    let mut site = Site::online().await;
    for (given, expected) in [
        (vec![Variant::Int32(2)], vec![("count", Value::Integer(2))]),
        (vec![2.0.into(), Variant::Empty], vec![("count", 2.into())]),
        (vec![2u8.into(), true.into()], vec![("count", 2.into()), ("loud", true.into())]),
    ] {
        let call = site.session.call_one(calling("plant", "plant#ring", given));
        let (result, action) = tokio::join!(call, answer_next(&mut site.commands, Ok(vec![("level", 0.5.into())])));
        assert!(matches!(action, Action::Call { arguments, .. } if arguments.0 == expected));
        assert_eq!(result.unwrap().output_arguments, Some(vec![Variant::Empty, 0.5.into()]));
    }
    let inputs = site.attribute("plant#ring#InputArguments", AttributeId::Value).await;
    let inputs: Vec<Argument> = inputs.try_cast_to().unwrap();
    let inputs: Vec<_> = inputs.iter().map(|input| (input.name.as_ref(), input.data_type.clone())).collect();
    assert_eq!(inputs, [("count", DataTypeId::Int64.into()), ("loud", DataTypeId::Boolean.into())]);
}

#[tokio::test]
async fn a_bad_call_never_reaches_the_device() {
    let site = Site::online().await;
    let ring = |arguments| calling("plant", "plant#ring", arguments);
    for (call, status) in [
        (ring(vec![]), StatusCode::BadArgumentsMissing),
        (ring(vec![1.into(), true.into(), 1.into()]), StatusCode::BadTooManyArguments),
        (ring(vec!["1".into()]), StatusCode::BadTypeMismatch),
        (ring(vec![10.into()]), StatusCode::BadOutOfRange),
        (calling("plant", "plant#reset", vec![]), StatusCode::BadNotWritable),
        (calling("plant", "plant#sing", vec![]), StatusCode::BadNodeIdUnknown),
        (calling("annex", "plant#ring", vec![1.into()]), StatusCode::BadMethodInvalid),
    ] {
        assert_eq!(site.session.call_one(call).await.unwrap().status_code, status);
    }
    assert!(site.commands.is_empty());
}
