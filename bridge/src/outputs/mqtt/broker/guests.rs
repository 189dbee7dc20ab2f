//! Who is behind each of the broker's connections.

use std::collections::HashMap;
use std::net::SocketAddr;

use parking_lot::Mutex;
use rmqtt::types::Id;
use tokio::sync::oneshot;

use crate::access::Grant;

#[derive(Default)]
pub struct Guests {
    /// By the address from which we relay them.
    relayed: Mutex<HashMap<SocketAddr, Relayed>>,
    /// A pass outlives its connection, for the sake of the will. The library does not report the end of every
    /// session, so they are kept by port, which bounds their number.
    passes: Mutex<HashMap<u16, (Id, Grant)>>,
}

struct Relayed {
    peer: SocketAddr,
    admitted: Option<oneshot::Sender<Grant>>,
}

impl Guests {
    /// The future ends when the client's pass is revoked.
    pub fn expect(&self, relay: SocketAddr, peer: SocketAddr) -> impl Future<Output = ()> + use<> {
        let (admitted, pass) = oneshot::channel();
        self.relayed.lock().insert(relay, Relayed { peer, admitted: Some(admitted) });
        async { pass.await.unwrap_or_else(|_| Grant::nobody()).revoked().await }
    }

    pub fn see_off(&self, relay: SocketAddr) {
        self.relayed.lock().remove(&relay);
    }

    /// The client's real address.
    pub fn peer(&self, client: &Id) -> Option<SocketAddr> {
        client.remote_addr.map(|relay| self.relayed.lock().get(&relay).map_or(relay, |relayed| relayed.peer))
    }

    pub fn admit(&self, client: &Id, pass: Grant) {
        let Some(relay) = client.remote_addr else { return };
        if let Some(admitted) = self.relayed.lock().get_mut(&relay).and_then(|relayed| relayed.admitted.take()) {
            let _ = admitted.send(pass.clone());
        }
        self.passes.lock().insert(relay.port(), (client.clone(), pass));
    }

    pub fn grant_of(&self, client: &Id) -> Grant {
        let passes = self.passes.lock();
        let found = client.remote_addr.and_then(|relay| passes.get(&relay.port())).filter(|(id, _)| id == client);
        found.map_or_else(Grant::nobody, |(_, pass)| pass.clone())
    }

    pub fn forget(&self, client: &Id) {
        let (Some(relay), mut passes) = (client.remote_addr, self.passes.lock()) else { return };
        if passes.get(&relay.port()).is_some_and(|(id, _)| id == client) {
            passes.remove(&relay.port());
        }
    }
}
