//! The select and where clauses of an event filter (Part 4, 7.7 and 7.22.3), for subscriptions and for history.

use opcua::types::{
    AttributeId, ContentFilterElement, ContentFilterElementResult, ContentFilterResult, EventFilter, EventFilterResult,
    FilterOperator, LiteralOperand, ObjectTypeId, Operand, SimpleAttributeOperand, StatusCode, Variant,
};

use super::{UaEvent, operators};
use crate::model::Moment;
use crate::outputs::opcua::address_space::AddressSpace;
use crate::outputs::opcua::{convert, limits};

pub struct Filter {
    select: Vec<SimpleAttributeOperand>,
    /// The first is the root, and each refers only to later ones.
    elements: Vec<(FilterOperator, Vec<Operand>)>,
}

impl Filter {
    /// The second part says what is wrong with each clause, if anything is. A wrong field is only left null.
    pub fn new(filter: &EventFilter, space: &AddressSpace) -> (Result<Self, StatusCode>, Option<EventFilterResult>) {
        let select = filter.select_clauses.as_deref().unwrap_or_default();
        let elements = filter.where_clause.elements.as_deref().unwrap_or_default();
        let operands: usize = elements.iter().map(|it| it.filter_operands.as_ref().map_or(0, Vec::len).max(1)).sum();
        let patterns: usize = elements.iter().map(pattern_bytes).sum();
        if select.len().max(operands) > limits::FILTER_OPERANDS || patterns > limits::PATTERN_BYTES {
            return (Err(StatusCode::BadEventFilterInvalid), None);
        }
        let select: Vec<_> = select.iter().cloned().map(with_default_type).collect();
        let select_results: Vec<_> = select.iter().map(|field| check_field(field, space)).collect();
        let parsed: Vec<_> = elements.iter().enumerate().map(|(index, it)| parse(it, index, elements.len())).collect();
        let is_usable = select_results.iter().any(StatusCode::is_good) && parsed.iter().all(Result::is_ok);
        let has_errors = !is_usable || select_results.iter().any(StatusCode::is_bad);
        let report = has_errors.then(|| EventFilterResult {
            select_clause_results: Some(select_results),
            select_clause_diagnostic_infos: None,
            where_clause_result: ContentFilterResult {
                element_results: Some(parsed.iter().map(|it| it.as_ref().err().cloned().unwrap_or_default()).collect()),
                element_diagnostic_infos: None,
            },
        });
        let filter = is_usable.then(|| Self { select, elements: parsed.into_iter().flatten().collect() });
        (filter.ok_or(StatusCode::BadEventFilterInvalid), report)
    }

    pub fn passes(&self, event: &UaEvent, now: Moment) -> bool {
        // From the last, so that each element is evaluated once, however many refer to it.
        let mut results = vec![Variant::Empty; self.elements.len()];
        for (index, (operator, operands)) in self.elements.iter().enumerate().rev() {
            let value = |operand: &Operand| match operand {
                Operand::LiteralOperand(literal) => literal.value.clone(),
                Operand::SimpleAttributeOperand(field) => event.field(field, now),
                Operand::ElementOperand(other) => results.get(other.index as usize).cloned().unwrap_or_default(),
                Operand::AttributeOperand(_) => Variant::Empty,
            };
            let values: Vec<_> = operands.iter().map(value).collect();
            results[index] = operators::evaluate(*operator, &values, event).unwrap_or_default();
        }
        results.first().is_none_or(|root| *root == Variant::Boolean(true))
    }

    fn select(&self, event: &UaEvent, now: Moment) -> Vec<Variant> {
        self.select.iter().map(|field| event.field(field, now)).collect()
    }

    /// The selected fields, if the event passes. An overflow event always does.
    pub fn apply(&self, event: &UaEvent, now: Moment) -> Option<Vec<Variant>> {
        let is_overflow = event.is_of_type(&ObjectTypeId::EventQueueOverflowEventType.into());
        (is_overflow || self.passes(event, now)).then(|| self.select(event, now))
    }
}

fn pattern_bytes(element: &ContentFilterElement) -> usize {
    match (element.filter_operator, element.filter_operands.as_deref()) {
        (FilterOperator::Like, Some([_, pattern])) => {
            pattern.inner_as::<LiteralOperand>().map_or(limits::LITERAL_BYTES, convert::encoded_len)
        }
        _ => 0,
    }
}

/// Some clients leave the type out.
fn with_default_type(mut field: SimpleAttributeOperand) -> SimpleAttributeOperand {
    if field.type_definition_id.is_null() {
        field.type_definition_id = ObjectTypeId::BaseEventType.into();
    }
    field
}

fn check_field(field: &SimpleAttributeOperand, space: &AddressSpace) -> StatusCode {
    if !space.is_event_type(&field.type_definition_id) {
        StatusCode::BadTypeDefinitionInvalid
    } else if AttributeId::from_u32(field.attribute_id).is_err() {
        StatusCode::BadAttributeIdInvalid
    } else if field.browse_path.iter().flatten().any(|step| step.name.is_empty()) {
        StatusCode::BadBrowseNameInvalid
    } else {
        StatusCode::Good
    }
}

fn parse(
    element: &ContentFilterElement,
    index: usize,
    count: usize,
) -> Result<(FilterOperator, Vec<Operand>), ContentFilterElementResult> {
    let refusal = |status_code| ContentFilterElementResult { status_code, ..ContentFilterElementResult::default() };
    let given = element.filter_operands.as_deref().unwrap_or_default();
    let arity = operators::arity(element.filter_operator).ok_or(refusal(StatusCode::BadFilterOperatorUnsupported))?;
    if !arity.contains(&given.len()) {
        return Err(refusal(StatusCode::BadFilterOperandCountMismatch));
    }
    let check = |operand| match operand {
        Operand::ElementOperand(other) if !(index + 1..count).contains(&(other.index as usize)) => {
            Err(StatusCode::BadFilterElementInvalid)
        }
        // Each use of a literal copies it.
        Operand::LiteralOperand(it)
            if it.value.is_array() || convert::encoded_len(&it.value) > limits::LITERAL_BYTES =>
        {
            Err(StatusCode::BadFilterLiteralInvalid)
        }
        Operand::AttributeOperand(_) => Err(StatusCode::BadFilterOperandInvalid),
        Operand::SimpleAttributeOperand(field) => Ok(Operand::SimpleAttributeOperand(with_default_type(field))),
        operand => Ok(operand),
    };
    let operands: Vec<_> = given.iter().map(|operand| Operand::try_from(operand.clone()).and_then(check)).collect();
    if operands.iter().any(Result::is_err) {
        let statuses = operands.into_iter().map(|operand| operand.err().unwrap_or(StatusCode::Good)).collect();
        return Err(ContentFilterElementResult {
            operand_status_codes: Some(statuses),
            ..refusal(StatusCode::BadFilterOperandInvalid)
        });
    }
    Ok((element.filter_operator, operands.into_iter().flatten().collect()))
}
