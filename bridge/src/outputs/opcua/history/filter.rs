//! The select and where clauses of a read of past events.
//!
//! The library compares only numbers and booleans, yet clients choose events by their type's NodeId, by text and by
//! time. Such a comparison is made here, and the library sees its outcome as one more field of the event.

use std::cmp::Ordering;

use opcua::nodes::{AttributeQueryable, Event as UaEvent, ParsedContentFilter, TypeTree};
use opcua::types::{
    AttributeId, ContentFilterElement, EventFilter, FilterOperator, HistoryEventFieldList, NodeId, NumericRange,
    ObjectTypeId, Operand, QualifiedName, SimpleAttributeOperand, StatusCode, Variant,
};

/// The most fields, and the most operands that evaluating one event may visit.
const MAX_FIELDS: usize = 256;
const MAX_OPERANDS: usize = 256;
/// The namespace of the made-up fields, each named for its comparison's place in the list.
const OUTCOMES: u16 = u16::MAX;

pub struct Filter {
    select: Vec<SimpleAttributeOperand>,
    condition: ParsedContentFilter,
    comparisons: Vec<Comparison>,
}

impl Filter {
    pub fn new(filter: &EventFilter, types: &dyn TypeTree) -> Result<Self, StatusCode> {
        let select = filter.select_clauses.clone().unwrap_or_default();
        let mut clause = filter.where_clause.clone();
        if !(1..=MAX_FIELDS).contains(&select.len()) || !is_small(clause.elements.as_deref().unwrap_or_default()) {
            return Err(StatusCode::BadEventFilterInvalid);
        }
        let parse = |clause| {
            let banned = [FilterOperator::InView, FilterOperator::RelatedTo];
            ParsedContentFilter::parse(clause, types, false, &banned).1.map_err(|_| StatusCode::BadEventFilterInvalid)
        };
        parse(clause.clone())?;
        let mut comparisons = Vec::new();
        for element in clause.elements.iter_mut().flatten() {
            if let Some(comparison) = Comparison::of(element) {
                let outcome = Operand::SimpleAttributeOperand(SimpleAttributeOperand {
                    type_definition_id: ObjectTypeId::BaseEventType.into(),
                    browse_path: Some(vec![QualifiedName::new(OUTCOMES, comparisons.len().to_string())]),
                    attribute_id: AttributeId::Value as u32,
                    index_range: NumericRange::None,
                });
                *element = (FilterOperator::Equals, vec![outcome, Operand::literal(true)]).into();
                comparisons.push(comparison);
            }
        }
        Ok(Self { select, condition: parse(clause)?, comparisons })
    }

    /// The selected fields, if the event passes. One that it lacks is null.
    pub fn apply(&self, event: &dyn UaEvent, types: &dyn TypeTree) -> Option<HistoryEventFieldList> {
        let fields = || Some(self.select.iter().map(|operand| field(event, operand)).collect());
        let passes = self.condition.evaluate(WithComparisons { event, comparisons: &self.comparisons }, types);
        passes.then(|| HistoryEventFieldList { event_fields: fields() })
    }
}

fn operands(element: &ContentFilterElement) -> impl Iterator<Item = Operand> {
    element.filter_operands.iter().flatten().filter_map(|operand| operand.clone().try_into().ok())
}

/// Elements may share others, so a short clause can take very long to evaluate.
fn is_small(elements: &[ContentFilterElement]) -> bool {
    let (mut waiting, mut visited) = (Vec::from_iter(elements.first()), 0);
    while visited <= MAX_OPERANDS
        && let Some(element) = waiting.pop()
    {
        for operand in operands(element) {
            visited += 1;
            if let Operand::ElementOperand(other) = operand {
                waiting.extend(elements.get(other.index as usize));
            }
        }
    }
    visited.max(elements.len()) <= MAX_OPERANDS
}

fn field(event: &dyn UaEvent, operand: &SimpleAttributeOperand) -> Variant {
    let Ok(attribute) = AttributeId::from_u32(operand.attribute_id) else { return Variant::Empty };
    let path = operand.browse_path.as_deref().unwrap_or_default();
    event.get_field(&operand.type_definition_id, attribute, &operand.index_range, path)
}

struct Comparison {
    operator: FilterOperator,
    operands: Vec<Operand>,
}

impl Comparison {
    /// `None` for what the library does by itself.
    fn of(element: &ContentFilterElement) -> Option<Self> {
        use FilterOperator::{Between, Equals, GreaterThan, GreaterThanOrEqual, InList, LessThan, LessThanOrEqual};
        let (operator, operands): (_, Vec<_>) = (element.filter_operator, operands(element).collect());
        let comparisons = [Equals, InList, Between, GreaterThan, GreaterThanOrEqual, LessThan, LessThanOrEqual];
        let is_comparable = |value: &Variant| compare(value, value).is_some();
        let is_ours = |operand: &Operand| matches!(operand, Operand::LiteralOperand(it) if is_comparable(&it.value));
        (comparisons.contains(&operator) && operands.iter().any(is_ours)).then_some(Self { operator, operands })
    }

    fn holds(&self, event: &dyn UaEvent) -> bool {
        let mut values = self.operands.iter().map(|operand| match operand {
            Operand::LiteralOperand(literal) => literal.value.clone(),
            Operand::SimpleAttributeOperand(operand) => field(event, operand),
            _ => Variant::Empty,
        });
        let left = values.next().unwrap_or_default();
        let orderings: Vec<_> = values.map(|right| compare(&left, &right)).collect();
        match (self.operator, orderings.as_slice()) {
            (FilterOperator::Equals | FilterOperator::InList, _) => orderings.contains(&Some(Ordering::Equal)),
            (FilterOperator::GreaterThan, [Some(order)]) => order.is_gt(),
            (FilterOperator::GreaterThanOrEqual, [Some(order)]) => order.is_ge(),
            (FilterOperator::LessThan, [Some(order)]) => order.is_lt(),
            (FilterOperator::LessThanOrEqual, [Some(order)]) => order.is_le(),
            (FilterOperator::Between, [Some(low), Some(high)]) => low.is_ge() && high.is_le(),
            _ => false,
        }
    }
}

fn compare(left: &Variant, right: &Variant) -> Option<Ordering> {
    fn text(value: &Variant) -> Option<&str> {
        match value {
            Variant::String(text) => Some(text.as_ref()),
            Variant::LocalizedText(localized) => Some(localized.text.as_ref()),
            _ => None,
        }
    }
    match (left, right) {
        (Variant::DateTime(left), Variant::DateTime(right)) => Some(left.ticks().cmp(&right.ticks())),
        (Variant::NodeId(left), Variant::NodeId(right)) => (left == right).then_some(Ordering::Equal),
        (Variant::ByteString(left), Variant::ByteString(right)) => (left == right).then_some(Ordering::Equal),
        _ => Some(text(left)?.cmp(text(right)?)),
    }
}

/// An event, with each comparison's outcome as an extra field.
#[derive(Clone, Copy)]
struct WithComparisons<'a> {
    event: &'a dyn UaEvent,
    comparisons: &'a [Comparison],
}

impl AttributeQueryable for WithComparisons<'_> {
    fn get_attribute(&self, of: &NodeId, path: &[QualifiedName], id: AttributeId, range: &NumericRange) -> Variant {
        let [QualifiedName { namespace_index: OUTCOMES, name }] = path else {
            return self.event.get_field(of, id, range, path);
        };
        let comparison = name.as_ref().parse().ok().and_then(|index: usize| self.comparisons.get(index));
        comparison.is_some_and(|comparison| comparison.holds(self.event)).into()
    }

    fn get_type(&self) -> NodeId {
        self.event.event_type_id().clone()
    }
}
