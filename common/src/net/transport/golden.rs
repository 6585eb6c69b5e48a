//! Freezes what surrounds a message. The messages themselves are in the server's `golden` tests.

use ringfs_golden::Golden;

use super::frame::{self, Header, LongMessageLock, Sender};
use super::tls;
use crate::cluster::ids::ServerId;
use crate::config::credentials::{Authority, DEFAULT_VALIDITY, SERVER_NAME};
use crate::wire::Method;
use crate::wire::origin::Origin;
use crate::wire::rpc::{Frame, Role};

#[tokio::test]
async fn frames_keep_their_bytes() {
    let mut golden = Golden::open("transport");
    cases(&mut golden, 1, "").await;
    for version in tls::ALL_VERSIONS.skip(1) {
        cases(&mut golden, version, &format!("-{version}")).await;
    }
    golden.finish();
}

async fn cases(golden: &mut Golden, version: u32, suffix: &str) {
    let authority = Authority::generate().unwrap();
    let credentials = authority.issue(Role::Server(ServerId(0)), DEFAULT_VALIDITY).unwrap();
    let config = tls::server(&credentials).unwrap();
    let endpoint = quinn::Endpoint::server(config, "127.0.0.1:0".parse().unwrap()).unwrap();
    let config = tls::client(&credentials, 1..=version).unwrap();
    let dialled = endpoint.connect_with(config, endpoint.local_addr().unwrap(), SERVER_NAME);
    let (client, server) =
        tokio::join!(dialled.unwrap(), async { endpoint.accept().await.unwrap().await });
    let (client, server) = (client.unwrap(), server.unwrap());

    let handshake = server.handshake_data().unwrap();
    let handshake = handshake.downcast::<quinn::crypto::rustls::HandshakeData>().unwrap();
    golden.bytes(&format!("handshake/protocol{suffix}"), &handshake.protocol.unwrap());
    for (name, method) in
        [("frame/request", Method::WriteBlock as u8), ("frame/reply", frame::REPLY)]
    {
        let sent = Frame { head: "head".into(), payload: "payload".into() };
        let origin = Origin::from(0x1a2b_3c4d_1e6f_7081);
        let sender = Sender::new(client.open_bi().await.unwrap().0, version);
        sender.send(method, origin, sent.clone(), &LongMessageLock::default()).await.unwrap();
        let bytes = server.accept_bi().await.unwrap().1.read_to_end(1024).await.unwrap();
        golden.bytes(&format!("{name}{suffix}"), &bytes);

        client.open_bi().await.unwrap().0.write_all(&bytes).await.unwrap();
        let (_, mut stream) = server.accept_bi().await.unwrap();
        let header = Header::read(&mut stream, version).await.unwrap();
        assert_eq!(header.method, method);
        assert_eq!(header.origin, if version > 1 { origin } else { Origin::Blank });
        assert_eq!(header.read_head(&mut stream).await.unwrap(), sent.head);
        assert_eq!(header.read_payload(&mut stream).await.unwrap(), sent.payload);
    }
}
