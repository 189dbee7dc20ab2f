//! An OPC UA client. Nodes are given by the text of their NodeId.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use opcua::client::{ClientBuilder, IdentityToken, Session};
use opcua::crypto::{PrivateKey, X509, X509Data};
use opcua::types::{
    CallMethodRequest, DataValue, MessageSecurityMode, NodeId, ReadValueId, StatusCode, TimestampsToReturn,
    UserTokenPolicy, Variant, WriteValue,
};
use tempfile::TempDir;
use tokio_util::task::AbortOnDropHandle;

use super::{plug, until};

/// Spares each bridge the making of a key, which takes longer than many a test.
pub(super) fn lend_certificate(folder: &Path) {
    static PAIR: LazyLock<(X509, PrivateKey)> = LazyLock::new(|| {
        let alt_host_names = X509Data::alt_host_names("urn:test:bridge", None, true, false, true);
        let data = X509Data {
            key_size: 2048,
            common_name: "bridge".into(),
            organization: String::new(),
            organizational_unit: String::new(),
            country: String::new(),
            state: String::new(),
            alt_host_names,
            certificate_duration_days: 1,
        };
        X509::cert_and_pkey(&data).unwrap()
    });
    std::fs::write(folder.join("opcua.der"), PAIR.0.to_der().unwrap()).unwrap();
    std::fs::write(folder.join("opcua.key"), PAIR.1.to_der().unwrap().as_bytes()).unwrap();
}

pub struct OpcUa {
    pub session: Arc<Session>,
    _running: AbortOnDropHandle<StatusCode>,
    _certificates: TempDir,
}

impl OpcUa {
    pub async fn connect(port: u16) -> Self {
        plug::listening(port).await;
        let certificates = TempDir::new().unwrap();
        let builder =
            ClientBuilder::new().application_name("test").application_uri("urn:test").pki_dir(certificates.path());
        let mut client = builder.session_retry_limit(3).client().unwrap();
        let url = format!("opc.tcp://127.0.0.1:{port}");
        let endpoint = (url.as_str(), "None", MessageSecurityMode::None, UserTokenPolicy::anonymous());
        let (session, events) = client.connect_to_matching_endpoint(endpoint, IdentityToken::Anonymous).await.unwrap();
        let running = AbortOnDropHandle::new(events.spawn());
        assert!(session.wait_for_connection().await);
        Self { session, _running: running, _certificates: certificates }
    }

    pub fn node(name: &str) -> NodeId {
        NodeId::new(2, name)
    }

    pub async fn read(&self, name: &str) -> (Variant, StatusCode) {
        let read = [ReadValueId::new_value(Self::node(name))];
        let data = self.session.read(&read, TimestampsToReturn::Both, 0.0).await.unwrap().remove(0);
        (data.value.unwrap_or_default(), data.status.unwrap_or_default())
    }

    pub async fn expect(&self, name: &str, value: impl Into<Variant>, status: StatusCode) {
        let wanted = (value.into(), status);
        until(async || match self.read(name).await {
            found if found == wanted => Ok(()),
            found => Err(format!("{name} should be {wanted:?}, but is {found:?}")),
        })
        .await;
    }

    pub async fn write(&self, name: &str, value: impl Into<Variant>) -> StatusCode {
        let attribute_id = opcua::types::AttributeId::Value as u32;
        let write = WriteValue {
            node_id: Self::node(name),
            attribute_id,
            value: DataValue::value_only(value),
            ..Default::default()
        };
        self.session.write(&[write]).await.map_or_else(|error| error.status(), |results| results[0])
    }

    pub async fn call(&self, device: &str, method: &str, arguments: Vec<Variant>) -> (StatusCode, Vec<Variant>) {
        let (object_id, method_id) = (Self::node(device), Self::node(&format!("{device}#{method}")));
        let request = CallMethodRequest { object_id, method_id, input_arguments: Some(arguments) };
        let result = self.session.call_one(request).await.unwrap();
        (result.status_code, result.output_arguments.unwrap_or_default())
    }
}
