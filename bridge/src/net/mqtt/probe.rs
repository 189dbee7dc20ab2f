//! Short MQTT 5 connections that ask a broker what MQTT 3.1.1 cannot tell.

use std::time::Duration;

use tokio::time::timeout;

use super::{Ack, ConnectOptions, Connection, Delivery, Error, Incoming, Transport, Version};

const TIMEOUT: Duration = Duration::from_secs(10);

async fn open(options: &ConnectOptions, client_id: &str) -> Result<(Transport, Connection), Error> {
    Transport::open(&ConnectOptions { version: Version::V5, ..options.clone() }, client_id, None, &mut 0).await
}

/// The highest QoS and retain flag that the broker allows.
pub(super) async fn max_delivery(options: &ConnectOptions, client_id: &str) -> Result<Delivery, Error> {
    let (transport, connection) = open(options, client_id).await?;
    let max_delivery = connection.max_delivery();
    let _ = timeout(TIMEOUT, transport.close(connection, false)).await;
    Ok(max_delivery)
}

/// Whether the broker accepts this message. `None` if it does not say.
pub async fn may_publish(options: ConnectOptions, client_id: String, topic: String, payload: &[u8]) -> Option<bool> {
    let (mut transport, mut connection) = open(&options, &client_id).await.ok()?;
    connection.mute_warnings();
    let ask = async {
        connection.max_delivery().acked.then_some(())?;
        connection.publish(&[&topic], payload, Delivery::ACKED).ok()?;
        loop {
            if let Incoming::Acked { ack, .. } = transport.next(&mut connection).await.ok()? {
                return Some(ack == Ack::Accepted);
            }
        }
    };
    let answer = timeout(TIMEOUT, ask).await.ok()?;
    let _ = timeout(TIMEOUT, transport.close(connection, false)).await;
    answer
}
