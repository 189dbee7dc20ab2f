//! Servers that can be unplugged and plugged in again at the same address.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

/// From below the range of outgoing connections, so that none of those takes the port while its server is away.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next = || {
        24_000 + (std::process::id().wrapping_mul(613).wrapping_add(NEXT.fetch_add(1, Ordering::Relaxed)) % 8000) as u16
    };
    std::iter::repeat_with(next).find(|&port| std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()).unwrap()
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
        let listener = std::net::TcpListener::bind(self.address()).unwrap();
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
    swallowing: Arc<AtomicBool>,
}

impl Link {
    pub fn to(port: u16) -> Self {
        let swallowing = Arc::new(AtomicBool::new(false));
        Self { plug: Plug::new(&(port, swallowing.clone()), relay), swallowing }
    }

    /// Whether what the bridge sends is lost, with the connection still open.
    pub fn swallow(&self, swallowing: bool) {
        self.swallowing.store(swallowing, Ordering::SeqCst);
    }
}

async fn relay((port, swallowing): (u16, Arc<AtomicBool>), listener: TcpListener) {
    let mut connections = JoinSet::new();
    while let Ok((near, _)) = listener.accept().await {
        connections.spawn(carry(near, port, swallowing.clone()));
    }
}

async fn carry(mut near: TcpStream, port: u16, swallowing: Arc<AtomicBool>) -> std::io::Result<()> {
    let mut far = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    let ((mut from_near, mut to_near), (mut from_far, mut to_far)) = (near.split(), far.split());
    let outward = async {
        let mut piece = vec![0; 1 << 16];
        while let length @ 1.. = from_near.read(&mut piece).await? {
            if !swallowing.load(Ordering::SeqCst) {
                to_far.write_all(&piece[..length]).await?;
            }
        }
        to_far.shutdown().await
    };
    let inward = async { tokio::io::copy(&mut from_far, &mut to_near).await.and(to_near.shutdown().await) };
    tokio::try_join!(outward, inward).map(drop)
}
