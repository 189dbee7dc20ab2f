//! The real address, the grant and the connection of each client of the embedded broker.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use rmqtt::types::Id;
use tokio::sync::oneshot;

use crate::access::Grant;
use crate::net::Peer;

#[derive(Default)]
pub struct ClientRegistry {
    /// By the address from which we relay them.
    relayed: Mutex<HashMap<SocketAddr, Relayed>>,
    /// A grant outlives its connection, so that the will can be checked. rmqtt does not report the end of every
    /// session, so grants are kept by port, which bounds their number.
    grants: Mutex<HashMap<u16, Authorized>>,
}

#[derive(Clone)]
struct Authorized {
    id: Id,
    grant: Grant,
    peer: Option<Peer>,
}

struct Relayed {
    address: SocketAddr,
    peer: Peer,
    authorized: Option<oneshot::Sender<Grant>>,
}

impl ClientRegistry {
    /// The future ends when the client's grant is revoked.
    pub fn add_relay(&self, relay: SocketAddr, address: SocketAddr, peer: Peer) -> impl Future<Output = ()> + use<> {
        let (authorized, grant) = oneshot::channel();
        self.relayed.lock().insert(relay, Relayed { address, peer, authorized: Some(authorized) });
        async { grant.await.unwrap_or_else(|_| Grant::nobody()).revoked().await }
    }

    pub fn remove_relay(&self, relay: SocketAddr) {
        self.relayed.lock().remove(&relay);
    }

    /// The client's real address.
    pub fn address(&self, client: &Id) -> Option<SocketAddr> {
        client.remote_addr.map(|relay| self.relayed.lock().get(&relay).map_or(relay, |relayed| relayed.address))
    }

    pub fn authorize(&self, client: &Id, grant: Grant) {
        let Some(relay) = client.remote_addr else { return };
        if let Some(authorized) = self.relayed.lock().get_mut(&relay).and_then(|relayed| relayed.authorized.take()) {
            let _ = authorized.send(grant.clone());
        }
        let peer = self.relayed.lock().get(&relay).map(|relayed| relayed.peer.clone());
        self.grants.lock().insert(relay.port(), Authorized { id: client.clone(), grant, peer });
    }

    pub fn grant_of(&self, client: &Id) -> Grant {
        self.authorized(client).map_or_else(Grant::nobody, |it| it.grant)
    }

    /// For how long the client's latest message may have waited in our hands.
    pub fn age_of_message(&self, client: &Id) -> Option<Duration> {
        Some(self.authorized(client)?.peer?.age())
    }

    fn authorized(&self, client: &Id) -> Option<Authorized> {
        self.grants.lock().get(&client.remote_addr?.port()).filter(|it| it.id == *client).cloned()
    }

    pub fn remove(&self, client: &Id) {
        let Some(relay) = client.remote_addr else { return };
        let mut grants = self.grants.lock();
        if grants.get(&relay.port()).is_some_and(|it| it.id == *client) {
            grants.remove(&relay.port());
        }
    }
}
