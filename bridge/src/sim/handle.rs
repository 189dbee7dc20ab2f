//! What every simulator does in the same way.

use std::{io, sync::Arc};

use jiff::tz::TimeZone;
use parking_lot::{Mutex, MutexGuard};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use super::wire::{self, Connection};
use super::{Wire, remember};

/// The state of one kind of device, and its behaviour.
pub trait Device: Sized + Send + 'static {
    fn wire_and_complaints(&mut self) -> (&mut Wire, &mut Vec<String>);

    /// Answers one client.
    fn converse(device: Handle<Self>, connection: Connection<Self>) -> impl Future<Output = io::Result<()>> + Send;

    /// A device as the demo starts with it.
    fn for_demo(zone: TimeZone) -> Handle<Self>;

    /// Changes the device's values over time.
    fn animate(device: Handle<Self>) -> impl Future<Output = ()> + Send;
}

/// A handle to one simulated device.
#[derive(Debug)]
pub struct Handle<D>(Arc<Mutex<D>>);

impl<D> Clone for Handle<D> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<D: Device> Handle<D> {
    pub(super) fn of(state: D) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    /// The device's state, to read or change.
    pub fn state(&self) -> MutexGuard<'_, D> {
        self.0.lock()
    }

    /// Answers clients. Dropping the future closes every connection.
    pub async fn serve(self, listener: TcpListener) {
        wire::accept(self, listener, |device, stream| D::converse(device.clone(), Connection::new(device, stream)))
            .await;
    }

    /// Answers clients over TLS, with a configuration from [`Certificates::server`](super::Certificates::server).
    pub async fn serve_tls(self, listener: TcpListener, config: Arc<rustls::ServerConfig>) {
        let session = |device: Self, stream| {
            let handshake = TlsAcceptor::from(config.clone()).accept(stream);
            async move { D::converse(device.clone(), Connection::new(device, handshake.await?)).await }
        };
        wire::accept(self, listener, session).await;
    }

    /// Serves an animated device in this machine's time zone.
    pub async fn run_lively(listener: TcpListener) {
        let device = D::for_demo(TimeZone::system());
        tokio::join!(D::animate(device.clone()), device.serve(listener));
    }

    pub(super) fn wire<R>(&self, with: impl FnOnce(&mut Wire) -> R) -> R {
        with(self.state().wire_and_complaints().0)
    }

    pub(super) fn complain(&self, complaint: String) {
        remember(self.state().wire_and_complaints().1, complaint);
    }
}
