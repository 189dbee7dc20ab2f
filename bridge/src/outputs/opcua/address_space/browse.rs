//! The Browse, BrowseNext and TranslateBrowsePathsToNodeIds services (Part 4, 5.9).

use opcua::types::{
    BrowseDescription, BrowseDirection, BrowseNextRequest, BrowseNextResponse, BrowsePath, BrowsePathResult,
    BrowsePathTarget, BrowseRequest, BrowseResponse, BrowseResult, BrowseResultMask, NodeId, ReferenceDescription,
    ReferenceTypeId, RelativePathElement, ResponseHeader, StatusCode, TranslateBrowsePathsToNodeIdsRequest,
    TranslateBrowsePathsToNodeIdsResponse,
};

use super::AddressSpace;
use super::references::{References, Selection};
use crate::outputs::opcua::limits::{self, operations};
use crate::outputs::opcua::session::ContinuationPoints;

const REFERENCES_OF_NODE: usize = 1000;
/// After this many in one response, each further node gets a page of one.
const REFERENCES: usize = 50_000;
const MAX_PATH: usize = 64;
const MAX_MATCHES: usize = 16;

/// What is left of a browse.
pub struct BrowseCursor {
    selection: Selection,
    class_mask: u32,
    result_mask: u32,
    page: usize,
    /// Was found to tell that the last page is not the end.
    next: Option<ReferenceDescription>,
    references: References,
}

type Cursors = ContinuationPoints<BrowseCursor>;

impl AddressSpace {
    pub fn browse(&self, request: BrowseRequest, cursors: &mut Cursors) -> Result<BrowseResponse, StatusCode> {
        if !request.view.view_id.is_null() {
            return Err(StatusCode::BadViewIdUnknown);
        }
        let page = match request.requested_max_references_per_node as usize {
            0 => REFERENCES_OF_NODE,
            requested => requested.min(REFERENCES_OF_NODE),
        };
        let begun =
            operations(request.nodes_to_browse, limits::NODES_PER_BROWSE)?.into_iter().map(|it| self.begin(it, page));
        let results = Some(self.pages(begun, cursors));
        Ok(BrowseResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            results,
            diagnostic_infos: None,
        })
    }

    pub fn browse_next(
        &self,
        request: BrowseNextRequest,
        cursors: &mut Cursors,
    ) -> Result<BrowseNextResponse, StatusCode> {
        let points = operations(request.continuation_points, limits::NODES_PER_BROWSE)?;
        let resumed: Vec<_> = points.iter().map(|point| cursors.take(point)).collect();
        let results = if request.release_continuation_points {
            resumed.into_iter().map(|cursor| status_only(cursor.err().unwrap_or(StatusCode::Good))).collect()
        } else {
            self.pages(resumed.into_iter(), cursors)
        };
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(BrowseNextResponse { response_header, results: Some(results), diagnostic_infos: None })
    }

    fn begin(&self, wanted: BrowseDescription, page: usize) -> Result<BrowseCursor, StatusCode> {
        let kind = wanted.reference_type_id;
        if !kind.is_null() && !self.stored.read().is_subtype(&kind, &ReferenceTypeId::References.into()) {
            return Err(StatusCode::BadReferenceTypeIdInvalid);
        }
        if wanted.browse_direction == BrowseDirection::Invalid {
            return Err(StatusCode::BadBrowseDirectionInvalid);
        }
        let selection = Selection { direction: wanted.browse_direction, kind, with_subtypes: wanted.include_subtypes };
        let references = self.references(&wanted.node_id, &selection, None)?;
        let class_mask = if wanted.node_class_mask == 0 { u32::MAX } else { wanted.node_class_mask };
        Ok(BrowseCursor { selection, class_mask, result_mask: wanted.result_mask, page, next: None, references })
    }

    fn pages(
        &self,
        browses: impl Iterator<Item = Result<BrowseCursor, StatusCode>>,
        cursors: &mut Cursors,
    ) -> Vec<BrowseResult> {
        let mut room = REFERENCES;
        let mut page = |mut cursor: BrowseCursor| {
            let size = cursor.page.min(room).max(1);
            let references: Vec<_> = std::iter::from_fn(|| self.advance(&mut cursor)).take(size).collect();
            room = room.saturating_sub(references.len());
            cursor.next = self.advance(&mut cursor);
            let continuation_point = cursors.store(cursor.next.is_some().then_some(cursor));
            BrowseResult { status_code: StatusCode::Good, continuation_point, references: Some(references) }
        };
        browses.map(|cursor| cursor.map_or_else(status_only, &mut page)).collect()
    }

    fn advance(&self, cursor: &mut BrowseCursor) -> Option<ReferenceDescription> {
        cursor.next.take().or_else(|| {
            let selected =
                cursor.references.by_ref().filter(|it| self.selects(&cursor.selection, it.kind, it.is_forward));
            let found =
                selected.filter_map(|it| self.describe(it)).find(|it| it.node_class as u32 & cursor.class_mask != 0)?;
            Some(masked(found, cursor.result_mask))
        })
    }

    pub fn translate(
        &self,
        request: TranslateBrowsePathsToNodeIdsRequest,
    ) -> Result<TranslateBrowsePathsToNodeIdsResponse, StatusCode> {
        let result = |path| match self.follow(path) {
            Ok(ids) => {
                let targets =
                    ids.into_iter().map(|id| BrowsePathTarget { target_id: id.into(), remaining_path_index: u32::MAX });
                BrowsePathResult { status_code: StatusCode::Good, targets: Some(targets.collect()) }
            }
            Err(status_code) => BrowsePathResult { status_code, targets: None },
        };
        let results = Some(operations(request.browse_paths, limits::NODES_PER_READ)?.into_iter().map(result).collect());
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(TranslateBrowsePathsToNodeIdsResponse { response_header, results, diagnostic_infos: None })
    }

    fn follow(&self, path: BrowsePath) -> Result<Vec<NodeId>, StatusCode> {
        self.find(&path.starting_node).map_err(|_| StatusCode::BadNodeIdUnknown)?;
        let steps = path.relative_path.elements.unwrap_or_default();
        if steps.is_empty() {
            return Err(StatusCode::BadNothingToDo);
        } else if steps.len() > MAX_PATH {
            return Err(StatusCode::BadQueryTooComplex);
        } else if steps.iter().any(|step| step.target_name.name.is_empty()) {
            return Err(StatusCode::BadBrowseNameInvalid);
        }
        steps.into_iter().try_fold(vec![path.starting_node], |reached, step| self.step(&reached, step))
    }

    fn step(&self, from: &[NodeId], step: RelativePathElement) -> Result<Vec<NodeId>, StatusCode> {
        let direction = if step.is_inverse { BrowseDirection::Inverse } else { BrowseDirection::Forward };
        let selection = Selection { direction, kind: step.reference_type_id, with_subtypes: step.include_subtypes };
        let name = step.target_name;
        let references = from.iter().flat_map(|id| self.references(id, &selection, Some(name.name.as_ref()))).flatten();
        let selected = references.filter(|it| self.selects(&selection, it.kind, it.is_forward));
        let mut reached = Vec::new();
        for found in selected.filter_map(|it| self.describe(it)).filter(|it| it.browse_name == name) {
            if reached.len() == MAX_MATCHES {
                return Err(StatusCode::BadTooManyMatches);
            } else if !reached.contains(&found.node_id.node_id) {
                reached.push(found.node_id.node_id);
            }
        }
        if reached.is_empty() { Err(StatusCode::BadNoMatch) } else { Ok(reached) }
    }
}

fn status_only(status_code: StatusCode) -> BrowseResult {
    BrowseResult { status_code, ..BrowseResult::default() }
}

fn masked(whole: ReferenceDescription, mask: u32) -> ReferenceDescription {
    fn pick<T: Default>(mask: u32, field: BrowseResultMask, value: T) -> T {
        if mask & field as u32 == 0 { T::default() } else { value }
    }
    ReferenceDescription {
        reference_type_id: pick(mask, BrowseResultMask::ReferenceTypeId, whole.reference_type_id),
        is_forward: pick(mask, BrowseResultMask::IsForward, whole.is_forward),
        node_id: whole.node_id,
        browse_name: pick(mask, BrowseResultMask::BrowseName, whole.browse_name),
        display_name: pick(mask, BrowseResultMask::DisplayName, whole.display_name),
        node_class: pick(mask, BrowseResultMask::NodeClass, whole.node_class),
        type_definition: pick(mask, BrowseResultMask::TypeDefinition, whole.type_definition),
    }
}
