use opcua::types::FilterOperator::*;
use opcua::types::{ContentFilter, DataTypeId, EventFilter, FilterOperator, Operand, StatusCode};

use super::*;
use crate::hub::Hub;
use crate::outputs::opcua::address_space::AddressSpace;
use crate::outputs::opcua::tests::events::{base, field, of_spill, spill};
use crate::outputs::opcua::tests::{add_device, id};

type Element = (FilterOperator, Vec<Operand>);

fn of(name: &str) -> Operand {
    Operand::SimpleAttributeOperand(base(name))
}

fn literal(value: impl Into<Variant>) -> Operand {
    Operand::literal(value.into())
}

fn filter(select: Vec<SimpleAttributeOperand>, elements: Vec<Element>) -> EventFilter {
    let elements = Some(elements.into_iter().map(Into::into).collect());
    EventFilter { select_clauses: Some(select), where_clause: ContentFilter { elements } }
}

#[test]
fn each_operator_follows_the_standard_with_its_conversions_and_nulls() {
    let hub = Arc::new(Hub::default());
    let space = AddressSpace::new(hub.clone(), "urn:test");
    let now = hub.clock().now();
    let event = UaEvent::of_device(&add_device(&hub, "plant").0, spill(3).saying(700, "Разлив"), now.wall);
    let second = || Operand::element(1);
    let unknown = || (Equals, vec![of("place"), literal("yard")]);
    let cases: Vec<(Vec<Element>, bool)> = vec![
        (vec![(Equals, vec![of("Message"), literal("Разлив")])], true),
        (vec![(Equals, vec![of("SourceNode"), literal(id("plant"))])], true),
        (vec![(Equals, vec![of("SourceNode"), literal("ns=2;s=plant")])], true),
        (vec![(Equals, vec![of("SourceNode"), literal(id("other"))])], false),
        (vec![(Equals, vec![of("Severity"), literal("700")])], true),
        (vec![(Equals, vec![of("litres"), literal(3u8)])], true),
        (vec![(Equals, vec![of("litres"), literal(true)])], false),
        (vec![(GreaterThan, vec![of("Severity"), literal(699.5)])], true),
        (vec![(GreaterThan, vec![of("Severity"), literal(-1)])], true),
        (vec![(LessThanOrEqual, vec![of("Time"), literal(convert::date_time(now.wall))])], true),
        (vec![(Between, vec![of("litres"), literal(3), literal(3.5f32)])], true),
        (vec![(InList, vec![of("SourceName"), literal("door"), literal("plant")])], true),
        (vec![(Like, vec![of("Message"), literal("Раз%")])], true),
        (vec![(OfType, vec![literal(NodeId::from(ObjectTypeId::BaseEventType))])], true),
        (vec![(OfType, vec![literal(NodeId::from(ObjectTypeId::ConditionType))])], false),
        (vec![(IsNull, vec![of("place")])], true),
        (vec![(Not, vec![second()]), unknown()], false),
        (vec![(Or, vec![second(), literal(true)]), unknown()], true),
        (vec![(Not, vec![second()]), (And, vec![Operand::element(2), literal(false)]), unknown()], true),
        (vec![(Not, vec![second()]), (Equals, vec![of("Time"), literal(1)])], true),
        (vec![(Equals, vec![second(), literal(4)]), (BitwiseAnd, vec![of("Severity"), literal(6)])], true),
        (
            vec![
                (Like, vec![second(), literal("7__")]),
                (Cast, vec![of("Severity"), literal(NodeId::from(DataTypeId::String))]),
            ],
            true,
        ),
    ];
    for (elements, expected) in cases {
        let filter = filter(vec![base("Message")], elements);
        assert_eq!(Filter::new(&filter, &space).0.unwrap().passes(&event, now), expected, "{:?}", filter.where_clause);
    }
}

#[test]
fn the_result_names_the_clause_that_is_wrong() {
    let space = AddressSpace::new(Arc::default(), "urn:test");
    let select = vec![base("Message"), field(ObjectId::Server, 0, "Message"), of_spill("")];
    let (parsed, report) = Filter::new(&filter(select, vec![]), &space);
    let wrong_type = StatusCode::BadTypeDefinitionInvalid;
    assert!(parsed.is_ok());
    assert_eq!(report.unwrap().select_clause_results.unwrap(), [StatusCode::Good, wrong_type, wrong_type]);

    let elements =
        vec![(IsNull, vec![of("Time")]), (Not, vec![Operand::element(1)]), (Not, vec![]), (InView, vec![literal(1)])];
    let (parsed, report) = Filter::new(&filter(vec![base("Message")], elements), &space);
    assert_eq!(parsed.err(), Some(StatusCode::BadEventFilterInvalid));
    let statuses = report.unwrap().where_clause_result.element_results.unwrap().into_iter().map(|it| it.status_code);
    assert!(statuses.eq([
        StatusCode::Good,
        StatusCode::BadFilterOperandInvalid,
        StatusCode::BadFilterOperandCountMismatch,
        StatusCode::BadFilterOperatorUnsupported,
    ]));
}

#[test]
fn a_filter_that_would_be_slow_for_every_event_is_refused() {
    let space = AddressSpace::new(Arc::default(), "urn:test");
    let like = |text, pattern| (Like, vec![text, pattern]);
    for elements in [
        vec![like(literal("a".repeat(1000)), literal("%b"))],
        vec![like(of("Message"), literal("_".repeat(400))); 3],
        vec![like(of("Message"), of("Message")); 3],
        vec![(IsNull, vec![literal(vec![1, 2])])],
    ] {
        assert_eq!(
            Filter::new(&filter(vec![base("Message")], elements), &space).0.err(),
            Some(StatusCode::BadEventFilterInvalid)
        );
    }
}

#[test]
fn like_knows_every_wildcard() {
    for (pattern, matching, other) in [
        ("", "", "a"),
        ("%дверь%", "Входная дверь", "Входная Дверь"),
        ("%a%ab", "aaab", "aaba"),
        ("т_ст", "тест", "тст"),
        ("[a-c5]x", "bx", "dx"),
        ("[^a-c]", "-", "a"),
        ("[a-]", "-", "b"),
        (r"5\%[\]]", "5%]", "55]"),
    ] {
        assert_eq!([matching, other].map(|text| like::matches(text, pattern)), [true, false], "{pattern}");
    }
    assert!(!like::matches("a", "[a") && !like::matches("\\", "\\"));
}
