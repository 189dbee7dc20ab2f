//! Puts each published message into its subscribers' queues, within their budgets.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use rmqtt::context::ServerContext;
use rmqtt::session::Session;
use rmqtt::shared::{DefaultShared, Entry, RetainLoadCallback, Shared};
use rmqtt::types::{
    ForwardedRecipients, From, Id, MsgID, NodeId, Publish, Reason, SessionStatus, SubRelations, SubRelationsMap,
    SubsSearchParams, SubsSearchResult, To, TopicFilter,
};

use super::budget::{self, Account};
use super::sessions::{Admission, Sessions};

const ROOM_CHECK_PERIOD: Duration = Duration::from_millis(100);

type Undelivered = Vec<(To, From, Publish, Reason)>;

/// rmqtt's table of sessions, with our own `forwards` and `retain_load_with`.
pub struct Dispatcher {
    inner: DefaultShared,
    server: ServerContext,
    sessions: Arc<Sessions>,
    /// Locked, so that one subscriber's retained messages are charged before the next one's are read.
    retained: tokio::sync::Mutex<Arc<Account>>,
}

impl Dispatcher {
    pub fn new(server: ServerContext, sessions: Arc<Sessions>) -> Self {
        Self { inner: DefaultShared::new(Some(server.clone())), server, sessions, retained: Default::default() }
    }
}

#[async_trait]
impl Shared for Dispatcher {
    async fn forwards(&self, _: Option<MsgID>, from: From, message: Publish) -> Result<usize, (usize, Undelivered)> {
        let matches = self.server.extends.router().await.matches(from.id.clone(), &message.topic).await;
        let mut count = 0;
        for relation in matches.into_iter().flatten().flat_map(|(_, relations)| relations) {
            let (_, client_id, options, ..) = &relation;
            let Some(Admission { account, is_absent }) = self.sessions.admit(client_id, &message, options.qos()) else {
                continue;
            };
            let mut copy = message.clone();
            if is_absent {
                // The original shares its connection's whole buffer, which must not be kept for days.
                copy.inner.topic = message.topic.to_string().into();
                copy.inner.payload = Bytes::copy_from_slice(&message.payload);
            }
            account.charge(&mut copy);
            count += usize::from(self.inner.forwards_to(from.clone(), &copy, vec![relation], None).await.is_ok());
        }
        Ok(count)
    }

    /// Retained messages are never dropped: the subscriber waits for room. They are then read anew, so that none is
    /// older than a live message that it has got meanwhile.
    async fn retain_load_with(
        &self,
        filter: &TopicFilter,
        subscriber: Arc<dyn RetainLoadCallback>,
    ) -> rmqtt::Result<Vec<(NodeId, MsgID)>> {
        let mut size = 0;
        loop {
            let account = self.retained.lock().await;
            if account.has_room_for_retained(size) {
                let mut retained = self.server.extends.retain().await.get(filter).await?;
                size = retained.iter().map(|(_, it)| budget::size_of(&it.publish)).sum();
                if account.has_room_for_retained(size) {
                    retained.iter_mut().for_each(|(_, it)| account.charge(&mut it.publish));
                    return subscriber.on_retains(retained).await;
                }
            }
            drop(account);
            tokio::time::sleep(ROOM_CHECK_PERIOD).await;
        }
    }

    fn entry(&self, id: Id) -> Box<dyn Entry> {
        self.inner.entry(id)
    }

    fn exist(&self, client_id: &str) -> bool {
        self.inner.exist(client_id)
    }

    async fn forwards_and_get_shareds(
        &self,
        from: From,
        message: Publish,
    ) -> Result<(SubRelationsMap, ForwardedRecipients), (ForwardedRecipients, Undelivered)> {
        self.inner.forwards_and_get_shareds(from, message).await
    }

    async fn forwards_to(
        &self,
        from: From,
        message: &Publish,
        relations: SubRelations,
        id: Option<MsgID>,
    ) -> Result<ForwardedRecipients, (ForwardedRecipients, Undelivered)> {
        self.inner.forwards_to(from, message, relations, id).await
    }

    fn iter(&self) -> Box<dyn Iterator<Item = Box<dyn Entry>> + Sync + Send + '_> {
        self.inner.iter()
    }

    fn random_session(&self) -> Option<Session> {
        self.inner.random_session()
    }

    async fn session_status(&self, client_id: &str) -> Option<SessionStatus> {
        self.inner.session_status(client_id).await
    }

    async fn client_states_count(&self) -> usize {
        self.inner.client_states_count().await
    }

    fn sessions_count(&self) -> usize {
        self.inner.sessions_count()
    }

    async fn query_subscriptions(&self, query: &SubsSearchParams) -> Vec<SubsSearchResult> {
        self.inner.query_subscriptions(query).await
    }

    async fn subscriptions_count(&self) -> usize {
        self.inner.subscriptions_count().await
    }
}
