//! What the standard's nodes say of history. The library has no setting for it, and would say that there is none.

use std::sync::Arc;

use async_trait::async_trait;
use opcua::nodes::{DefaultTypeTree, EventNotifier, NodeType};
use opcua::server::ServerBuilder;
use opcua::server::diagnostics::{DiagnosticsNodeManagerBuilder, NamespaceMetadata};
use opcua::server::node_manager::memory::{CoreNodeManager, CoreNodeManagerBuilder, InMemoryNodeManagerBuilder};
use opcua::server::node_manager::{
    BrowseNode, BrowsePathItem, NodeManager, NodeManagersRef, ReadNode, RequestContext, ServerContext,
};
use opcua::types::{AttributeId, DataValue, NodeId, ObjectId, StatusCode, TimestampsToReturn, VariableId, Variant};

use super::MAX_PAGE;

pub const NOTIFIER: EventNotifier = EventNotifier::SUBSCRIBE_TO_EVENTS.union(EventNotifier::HISTORY_READ);

/// Puts our answers before those of the library's own managers, since the first to own a node is asked for it.
pub fn declare(builder: ServerBuilder) -> ServerBuilder {
    builder
        .without_node_managers()
        .with_node_manager(|context: ServerContext| Capabilities(context.node_managers))
        .with_node_manager(InMemoryNodeManagerBuilder::new(CoreNodeManagerBuilder))
        .with_node_manager(DiagnosticsNodeManagerBuilder)
}

/// Call it once the library has loaded the standard's nodes.
pub fn mark_server_object(managers: &NodeManagersRef) {
    if let Some(core) = managers.get_of_type::<CoreNodeManager>()
        && let Some(NodeType::Object(server)) = core.address_space().write().find_mut(&NodeId::from(ObjectId::Server))
    {
        server.set_event_notifier(NOTIFIER);
    }
}

fn value(id: &NodeId) -> Option<Variant> {
    match id.as_variable_id().ok()? {
        VariableId::HistoryServerCapabilities_AccessHistoryDataCapability
        | VariableId::HistoryServerCapabilities_AccessHistoryEventsCapability => Some(true.into()),
        VariableId::HistoryServerCapabilities_MaxReturnDataValues
        | VariableId::HistoryServerCapabilities_MaxReturnEventValues => Some((MAX_PAGE as u32).into()),
        _ => None,
    }
}

struct Capabilities(NodeManagersRef);

#[async_trait]
impl NodeManager for Capabilities {
    fn owns_node(&self, id: &NodeId) -> bool {
        value(id).is_some()
    }

    fn name(&self) -> &str {
        "history capabilities"
    }

    fn namespaces_for_user(&self, _: &RequestContext) -> Vec<NamespaceMetadata> {
        Vec::new()
    }

    async fn init(&self, _: &mut DefaultTypeTree, _: ServerContext) {}

    async fn read(
        &self,
        context: &RequestContext,
        max_age: f64,
        timestamps: TimestampsToReturn,
        reads: &mut [&mut ReadNode],
    ) -> Result<(), StatusCode> {
        let core: Arc<CoreNodeManager> = self.0.get_of_type().ok_or(StatusCode::BadInternalError)?;
        core.read(context, max_age, timestamps, reads).await?;
        for read in reads.iter_mut().filter(|read| read.node().attribute_id == AttributeId::Value) {
            read.set_result(DataValue::new_now(value(&read.node().node_id).unwrap_or_default()));
        }
        Ok(())
    }

    // Every manager is asked to browse, and the library's knows these nodes' references.
    async fn browse(&self, _: &RequestContext, _: &mut [BrowseNode]) -> Result<(), StatusCode> {
        Ok(())
    }

    async fn translate_browse_paths_to_node_ids(
        &self,
        _: &RequestContext,
        _: &mut [&mut BrowsePathItem],
    ) -> Result<(), StatusCode> {
        Ok(())
    }
}
