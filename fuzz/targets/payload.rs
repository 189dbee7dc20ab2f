#![no_main]

use fieldbridge::payload::{self, Verb};
use fieldbridge::{Input, Request, Value, ValueType};
use fieldbridge_fuzz::{as_utf16, assert_one_line};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for verb in [Verb::Set, Verb::Call] {
        let command = payload::read(verb, "target", input);
        if let Some(utf16) = as_utf16(input).filter(|utf16| input.len().max(utf16.len()) <= payload::MAX_BYTES) {
            assert_eq!(payload::read(verb, "target", &utf16), command);
        }
        match command.request {
            Ok(Request::Set { value, .. }) => convert(&value),
            Ok(Request::Call { arguments, .. }) => arguments.iter().for_each(|(_, value)| convert(value)),
            Err(error) => assert_one_line(&error.message),
        }
    }
    if serde_json::from_slice::<serde_json::Number>(input).is_ok() && input.len() < payload::MAX_BYTES / 2 {
        assert_eq!(as_integer(&[br#"{"value":"#, input, b"}"].concat()), as_integer(input), "wrapped and bare");
    }
});

fn convert(input: &Input) {
    for wanted in ValueType::all() {
        match input.clone().into_type(wanted) {
            Ok(value) => {
                assert_eq!(value.value_type(), wanted);
                assert!(value.as_number().is_none_or(f64::is_finite));
                if let (Input::Loose(Value::Text(text)), Value::Integer(integer)) = (input, value) {
                    assert_eq!(digits(&integer.to_string()), digits(text), "{text:?} was rounded to {integer}");
                }
            }
            Err(hint) => assert_one_line(&hint),
        }
    }
}

fn as_integer(input: &[u8]) -> Option<Value> {
    match payload::read(Verb::Set, "target", input).request {
        Ok(Request::Set { value, .. }) => value.into_type(ValueType::Integer).ok(),
        _ => None,
    }
}

/// The significant digits of a number.
fn digits(number: &str) -> String {
    let mantissa = number.chars().take_while(|c| !matches!(c, 'e' | 'E'));
    mantissa.filter(char::is_ascii_digit).collect::<String>().trim_matches('0').to_owned()
}
