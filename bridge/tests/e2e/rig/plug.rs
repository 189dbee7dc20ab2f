//! Servers that can be unplugged and plugged in again at the same address.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicU32, Ordering};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

/// From below the range of outgoing connections, so that none of those takes the port while its server is away.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next = || {
        24_000 + (std::process::id().wrapping_mul(613).wrapping_add(NEXT.fetch_add(1, Ordering::Relaxed)) % 8000) as u16
    };
    // The probe does not listen: a child process that another test starts may hold a copy of it for a moment.
    let is_free = |&port: &u16| {
        let probe = tokio::net::TcpSocket::new_v4().unwrap();
        probe.set_reuseaddr(cfg!(unix)).and_then(|()| probe.bind((Ipv4Addr::LOCALHOST, port).into())).is_ok()
    };
    std::iter::repeat_with(next).find(is_free).unwrap()
}

pub async fn listening(port: u16) {
    super::until(async || {
        TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.map_err(|error| format!("port {port}: {error}"))
    })
    .await;
}

pub struct Plug {
    pub port: u16,
    serve: Box<dyn Fn(TcpListener) -> BoxFuture<'static, ()> + Send + Sync>,
    running: JoinSet<()>,
}

impl Plug {
    /// `Plug::new(&simulator, Simulator::serve)`.
    pub fn new<S, F>(server: &S, serve: fn(S, TcpListener) -> F) -> Self
    where
        S: Clone + Send + Sync + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let server = server.clone();
        let serve = Box::new(move |listener| serve(server.clone(), listener).boxed());
        let mut plug = Self { port: free_port(), serve, running: JoinSet::new() };
        plug.push();
        plug
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn push(&mut self) {
        // A child process that another test starts may hold a copy of the last listener for a moment.
        let bind = |_| {
            std::net::TcpListener::bind(self.address())
                .inspect_err(|_| std::thread::sleep(std::time::Duration::from_millis(10)))
                .ok()
        };
        let listener = (0..500).find_map(bind).unwrap();
        listener.set_nonblocking(true).unwrap();
        self.running.spawn((self.serve)(TcpListener::from_std(listener).unwrap()));
    }

    /// Closes the port and every connection.
    pub async fn pull(&mut self) {
        self.running.shutdown().await;
    }
}

/// The network between the bridge and the broker.
pub struct Link {
    pub plug: Plug,
    faults: watch::Sender<LinkFaults>,
}

#[derive(Clone, Copy, Default)]
struct LinkFaults {
    swallowing: bool,
    stalled: bool,
}

impl Link {
    pub fn to(port: u16) -> Self {
        let (faults, current) = watch::channel(LinkFaults::default());
        Self { plug: Plug::new(&(port, current), relay), faults }
    }

    /// Whether what the bridge sends is lost, with the connection still open.
    pub fn swallow(&self, swallowing: bool) {
        self.faults.send_modify(|faults| faults.swallowing = swallowing);
    }

    /// Whether data waits, in both directions. Nothing is lost.
    pub fn stall(&self, stalled: bool) {
        self.faults.send_modify(|faults| faults.stalled = stalled);
    }
}

async fn relay((port, faults): (u16, watch::Receiver<LinkFaults>), listener: TcpListener) {
    let mut connections = JoinSet::new();
    while let Ok((near, _)) = listener.accept().await {
        connections.spawn(carry(near, port, faults.clone()));
    }
}

async fn carry(mut near: TcpStream, port: u16, faults: watch::Receiver<LinkFaults>) -> std::io::Result<()> {
    let mut far = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    let outward = copy(from_near, to_far, faults.clone(), |faults| faults.swallowing);
    let inward = copy(from_far, to_near, faults, |_| false);
    tokio::try_join!(outward, inward).map(drop)
}

async fn copy(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut faults: watch::Receiver<LinkFaults>,
    is_lost: fn(LinkFaults) -> bool,
) -> std::io::Result<()> {
    let mut piece = vec![0; 1 << 16];
    // TCP never delivers what follows a lost piece.
    let mut has_lost = false;
    while let length @ 1.. = from.read(&mut piece).await? {
        let current = *faults.wait_for(|faults| !faults.stalled).await.map_err(std::io::Error::other)?;
        has_lost |= is_lost(current);
        if !has_lost {
            to.write_all(&piece[..length]).await?;
        }
    }
    to.shutdown().await
}
