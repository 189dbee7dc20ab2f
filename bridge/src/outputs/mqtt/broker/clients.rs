//! The real address and the grant of each client of the embedded broker.

use std::collections::HashMap;
use std::net::SocketAddr;

use parking_lot::Mutex;
use rmqtt::types::Id;
use tokio::sync::oneshot;

use crate::access::Grant;

#[derive(Default)]
pub struct ClientRegistry {
    /// By the address from which we relay them.
    relayed: Mutex<HashMap<SocketAddr, Relayed>>,
    /// A grant outlives its connection, so that the will can be checked. rmqtt does not report the end of every
    /// session, so grants are kept by port, which bounds their number.
    grants: Mutex<HashMap<u16, (Id, Grant)>>,
}

struct Relayed {
    peer: SocketAddr,
    authorized: Option<oneshot::Sender<Grant>>,
}

impl ClientRegistry {
    /// The future ends when the client's grant is revoked.
    pub fn add_relay(&self, relay: SocketAddr, peer: SocketAddr) -> impl Future<Output = ()> + use<> {
        let (authorized, grant) = oneshot::channel();
        self.relayed.lock().insert(relay, Relayed { peer, authorized: Some(authorized) });
        async { grant.await.unwrap_or_else(|_| Grant::nobody()).revoked().await }
    }

    pub fn remove_relay(&self, relay: SocketAddr) {
        self.relayed.lock().remove(&relay);
    }

    /// The client's real address.
    pub fn peer(&self, client: &Id) -> Option<SocketAddr> {
        client.remote_addr.map(|relay| self.relayed.lock().get(&relay).map_or(relay, |relayed| relayed.peer))
    }

    pub fn authorize(&self, client: &Id, grant: Grant) {
        let Some(relay) = client.remote_addr else { return };
        if let Some(authorized) = self.relayed.lock().get_mut(&relay).and_then(|relayed| relayed.authorized.take()) {
            let _ = authorized.send(grant.clone());
        }
        self.grants.lock().insert(relay.port(), (client.clone(), grant));
    }

    pub fn grant_of(&self, client: &Id) -> Grant {
        let grants = self.grants.lock();
        let found = client.remote_addr.and_then(|relay| grants.get(&relay.port())).filter(|(id, _)| id == client);
        found.map_or_else(Grant::nobody, |(_, grant)| grant.clone())
    }

    pub fn remove(&self, client: &Id) {
        let Some(relay) = client.remote_addr else { return };
        let mut grants = self.grants.lock();
        if grants.get(&relay.port()).is_some_and(|(id, _)| id == client) {
            grants.remove(&relay.port());
        }
    }
}
