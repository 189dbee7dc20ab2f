//! Hands each of the library's service calls to the module that answers it.

use std::sync::Arc;

use async_trait::async_trait;
use opcua::nodes::DefaultTypeTree;
use opcua::server::CreateMonitoredItem;
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::{
    BrowseNode, BrowsePathItem, HistoryNode, MethodCall, MonitoredItemRef, MonitoredItemUpdateRef, NodeManager,
    ReadNode, RequestContext, ServerContext, WriteNode,
};
use opcua::types::{
    IdType, MonitoringMode, NodeId, ReadEventDetails, ReadRawModifiedDetails, StatusCode, TimestampsToReturn,
};

use super::address::{NAMESPACE, NAMESPACE_URI};
use super::channels::Channels;
use super::history::{History, Turns, capabilities};
use super::logins::Logins;
use super::node::Nodes;
use super::subscriptions::Subscriptions;
use super::{attributes, browse, commands};
use crate::access::Grant;
use crate::model::{Identity, Origin, Validity};

pub struct Manager {
    pub nodes: Arc<Nodes>,
    pub subscriptions: Arc<Subscriptions>,
    pub history: History,
    pub history_turns: Turns,
    pub logins: Arc<Logins>,
    pub channels: Arc<Channels>,
}

impl Manager {
    fn identity(&self, context: &RequestContext) -> Identity {
        self.logins.grant(&context.token).unwrap_or_else(Grant::nobody).identity()
    }

    fn origin(&self, context: &RequestContext) -> Origin {
        let sender = format!("session {} ({:.100})", context.session_id, context.session.read().session_name());
        Origin { channel: "opcua", sender: Some(sender), identity: self.identity(context) }
    }

    fn validity(&self, context: &RequestContext) -> Validity {
        self.channels.validity(context.session.read().secure_channel_id(), self.nodes.hub.clock().now())
    }
}

#[async_trait]
impl NodeManager for Manager {
    fn owns_node(&self, id: &NodeId) -> bool {
        id.namespace == NAMESPACE
    }

    fn owns_server_events(&self) -> bool {
        true
    }

    fn name(&self) -> &str {
        "points"
    }

    fn namespaces_for_user(&self, context: &RequestContext) -> Vec<NamespaceMetadata> {
        // The one call that the library makes for every session that it activates.
        self.subscriptions.meet(context);
        self.channels.note_login(context.session.read().secure_channel_id(), self.logins.grant(&context.token));
        vec![NamespaceMetadata {
            namespace_uri: NAMESPACE_URI.to_owned(),
            namespace_index: NAMESPACE,
            is_namespace_subset: Some(false),
            static_node_id_types: Some(vec![IdType::String]),
            ..NamespaceMetadata::default()
        }]
    }

    async fn init(&self, _: &mut DefaultTypeTree, context: ServerContext) {
        capabilities::mark_server_object(&context.node_managers);
    }

    async fn read(
        &self,
        context: &RequestContext,
        _max_age: f64,
        timestamps: TimestampsToReturn,
        reads: &mut [&mut ReadNode],
    ) -> Result<(), StatusCode> {
        let level = self.identity(context).level;
        for read in reads {
            read.set_result(attributes::read(&self.nodes, read.node(), timestamps, level));
        }
        Ok(())
    }

    async fn history_read_raw_modified(
        &self,
        context: &RequestContext,
        details: &ReadRawModifiedDetails,
        nodes: &mut [&mut HistoryNode],
        timestamps: TimestampsToReturn,
    ) -> Result<(), StatusCode> {
        let read = self.history.read_raw(details, nodes, timestamps);
        self.history_turns.run(context, self.validity(context).hung_up, read).await
    }

    async fn history_read_events(
        &self,
        context: &RequestContext,
        details: &ReadEventDetails,
        nodes: &mut [&mut HistoryNode],
        _: TimestampsToReturn,
    ) -> Result<(), StatusCode> {
        let read = self.history.read_events(context, details, nodes);
        self.history_turns.run(context, self.validity(context).hung_up, read).await
    }

    async fn write(&self, context: &RequestContext, writes: &mut [&mut WriteNode]) -> Result<(), StatusCode> {
        commands::write(&self.nodes, self.origin(context), self.validity(context), writes).await;
        Ok(())
    }

    async fn call(&self, context: &RequestContext, calls: &mut [&mut MethodCall]) -> Result<(), StatusCode> {
        commands::call(&self.nodes, self.origin(context), self.validity(context), calls).await;
        Ok(())
    }

    async fn browse(&self, context: &RequestContext, requests: &mut [BrowseNode]) -> Result<(), StatusCode> {
        let types = context.get_type_tree_for_user();
        requests.iter_mut().for_each(|request| browse::browse(&self.nodes, types.get(), request));
        Ok(())
    }

    async fn translate_browse_paths_to_node_ids(
        &self,
        context: &RequestContext,
        items: &mut [&mut BrowsePathItem],
    ) -> Result<(), StatusCode> {
        let types = context.get_type_tree_for_user();
        items.iter_mut().for_each(|item| browse::translate(&self.nodes, types.get(), item));
        Ok(())
    }

    async fn create_monitored_items(
        &self,
        context: &RequestContext,
        items: &mut [&mut CreateMonitoredItem],
    ) -> Result<(), StatusCode> {
        self.subscriptions.meet(context);
        self.subscriptions.create(items, self.identity(context).level);
        Ok(())
    }

    async fn modify_monitored_items(&self, context: &RequestContext, items: &[&MonitoredItemUpdateRef]) {
        self.subscriptions.modify(context, items);
    }

    async fn set_monitoring_mode(&self, context: &RequestContext, mode: MonitoringMode, items: &[&MonitoredItemRef]) {
        self.subscriptions.set_mode(&context.subscriptions, mode, items);
    }

    async fn delete_monitored_items(&self, _: &RequestContext, items: &[&MonitoredItemRef]) {
        self.subscriptions.delete(items);
    }
}
