use std::net::UdpSocket;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures::future::join_all;
use quinn::crypto::rustls::QuicClientConfig;
use tokio::sync::Semaphore;

use super::*;
use crate::config::credentials::{Authority, DEFAULT_VALIDITY, SERVER_NAME};
use crate::config::{AdminConfig, MIN_MEMORY, parse_server};
use crate::wire::PROTOCOL_VERSION;
use crate::wire::origin::BootstrapId;
use crate::wire::rpc::{MAX_PAYLOAD_BYTES, decode, encode};

const SERVER: ServerId = ServerId(0);

/// Sends each payload back, once it is let through.
struct Echo {
    handled: AtomicUsize,
    gate: Semaphore,
}

#[async_trait]
impl Handler for Echo {
    async fn handle(&self, _: Peer, _: Method, request: Frame) -> Frame {
        self.handled.fetch_add(1, Ordering::SeqCst);
        drop(self.gate.acquire().await);
        Frame { head: encode(&Ok::<(), Error>(())), payload: request.payload }
    }
}

struct Bench {
    admin: AdminConfig,
    echo: Arc<Echo>,
    server: Arc<Quic>,
}

impl Bench {
    fn new(open_gate: bool) -> Self {
        let address = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let seeds = vec![Seed { id: SERVER, name: "s0".into(), address: address.clone() }];
        let admin = AdminConfig::generate(seeds.clone()).unwrap();
        let spec = parse_server(&format!("s0={address}")).unwrap();
        let config = ServerConfig {
            memory: MIN_MEMORY,
            ..admin.server_config(SERVER, &spec, seeds).unwrap()
        };
        let echo = Arc::new(Echo { handled: 0.into(), gate: Semaphore::new(open_gate.into()) });
        let server = Quic::listen(&config).unwrap();
        server.serve(echo.clone());
        Self { admin, echo, server }
    }

    fn credentials(&self, role: Role) -> Credentials {
        self.admin.authority.issue(role, DEFAULT_VALIDITY).unwrap()
    }

    fn dial(&self, credentials: &Credentials) -> Arc<Quic> {
        Quic::dial(credentials, &self.admin.client.servers).unwrap()
    }

    fn handled(&self) -> usize {
        self.echo.handled.load(Ordering::SeqCst)
    }

    /// Sends any bytes on one stream, with any TLS settings.
    async fn send_raw(&self, config: quinn::ClientConfig, bytes: &[u8]) -> Result<(), Error> {
        let endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = self.admin.client.servers[0].address.parse().unwrap();
        let handshake = endpoint.connect_with(config, address, SERVER_NAME).unwrap();
        let connection = handshake.await.map_err(|error| tls::explain(&error))?;
        let (mut send, mut receive) =
            connection.open_bi().await.map_err(|error| tls::explain(&error))?;
        let _ = send.write_all(bytes).await;
        drop(send);
        decode(&frame::read(&mut receive, PROTOCOL_VERSION).await?.1.head)?
    }
}

async fn call(quic: &Quic, method: Method, payload: Bytes) -> Result<Bytes, Error> {
    let head = encode(&crate::wire::cluster::Locate);
    let reply = quic.exchange(SERVER, method, Frame { head, payload }).await?;
    decode::<Result<(), Error>>(&reply.head)?.map(|()| reply.payload)
}

fn header(method: u8, head_bytes: usize, payload_bytes: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    let header = frame::Header { method, head_bytes, payload_bytes, origin: Origin::Blank };
    header.encode(PROTOCOL_VERSION, &mut bytes);
    bytes
}

#[tokio::test]
async fn payloads_arrive_whole_up_to_the_limit() {
    let bench = Bench::new(true);
    let client = bench.dial(&bench.credentials(Role::Client));
    for len in [0, 1, 70_000, MAX_PAYLOAD_BYTES] {
        let payload: Bytes = (0..len).map(|at| (at % 253) as u8).collect();
        assert!(call(&client, Method::WriteBlock, payload.clone()).await.unwrap() == payload);
    }
    let too_long = vec![0; MAX_PAYLOAD_BYTES + 1].into();
    assert_eq!(call(&client, Method::WriteBlock, too_long).await, Err(Error::Malformed));
}

#[tokio::test]
async fn a_route_leaves_a_server_of_another_first_start_for_the_real_one() {
    let (bench, ours) = (Bench::new(true), Origin::Named(BootstrapId::draw()));
    bench.server.origins().set(Origin::Named(BootstrapId::draw()));
    let address = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let spec = parse_server(&format!("s0={address}")).unwrap();
    let real = Quic::listen(&bench.admin.server_config(SERVER, &spec, vec![]).unwrap()).unwrap();
    real.origins().set(ours);
    real.serve(bench.echo.clone());
    let client = bench.dial(&bench.credentials(Role::Client));
    client.origins().set(ours);
    let write = || call(&client, Method::WriteBlock, Bytes::new());
    assert_eq!(write().await, Err(Error::Unreachable));
    client.set_address(SERVER, &address);
    let retry = async {
        while write().await.is_err() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(20), retry).await.unwrap();
}

#[tokio::test]
async fn a_peer_with_no_certificate_or_another_clusters_is_refused() {
    let bench = Bench::new(true);
    let ours = bench.credentials(Role::Admin);
    let theirs = Authority::generate().unwrap().issue(Role::Admin, DEFAULT_VALIDITY).unwrap();
    // Each trusts the server, so that it is the server which refuses.
    let showing = |shown: Option<&Credentials>| {
        let builder = rustls::ClientConfig::builder_with_provider(tls::provider());
        let builder = builder.with_protocol_versions(&[&rustls::version::TLS13]).unwrap();
        let builder = builder.with_root_certificates(tls::roots(&ours).unwrap());
        let mut config = match shown.map(|shown| &shown.pems) {
            Some(pems) => builder
                .with_client_auth_cert(vec![pems.certificate().unwrap()], pems.key().unwrap())
                .unwrap(),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = tls::protocols(tls::ALL_VERSIONS);
        quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(config).unwrap()))
    };
    let locate = header(Method::Locate as u8, 0, 0);
    for shown in [None, Some(&theirs)] {
        assert_eq!(bench.send_raw(showing(shown), &locate).await, Err(Error::Untrusted));
    }
    assert_eq!(
        call(&bench.dial(&theirs), Method::Locate, Bytes::new()).await,
        Err(Error::Untrusted)
    );
    assert_eq!(bench.handled(), 0);
    assert_eq!(bench.send_raw(showing(Some(&ours)), &locate).await, Ok(()));
}

#[tokio::test]
async fn a_client_cannot_make_a_servers_or_an_administrators_calls() {
    use Method::*;
    let bench = Bench::new(true);
    let privileged = [
        Heartbeat,
        HeartbeatV2,
        Report,
        Administer,
        Forward,
        Settle,
        FetchPages,
        GetDigests,
        ListChain,
        Reclaim,
        Inherit,
        RecordMissed,
        GetFormerMembers,
        Adopt,
        KeepCopy,
        SetAsideMissed,
        ListSetAside,
        ListSetAsideBlocks,
        ReadSetAside,
        DiscardSetAside,
        VerifyBlock,
        FetchManifest,
        Scrub,
        Borrow,
        Recall,
        DescribeFiles,
        ListInodes,
        FindFiles,
        Backup,
        Hello,
        RaftAppend,
        RaftVote,
        RaftPreVote,
        RaftSnapshot,
        RaftTransfer,
        RaftMarks,
        Rejoin,
        GetMarks,
        GetActivity,
        ListBackups,
        GetRoom,
        GetNamespaceSize,
        CountReachable,
        ClaimRoom,
        FreeFormer,
        StopMove,
        ReplaceJoining,
        ChangeDisk,
        ReportAbsent,
        NoteTruncates,
        CompareBlocks,
        CopyBlocks,
    ];
    for (role, also_barred) in [
        (Role::Client, &[][..]),
        (Role::ReadOnlyClient, &[WriteBlock, UseClass, IsAlone, ClearClass]),
    ] {
        let client = bench.dial(&bench.credentials(role));
        // The transport answers this one itself.
        let network: &dyn Network = &*client;
        let addresses = network.call(SERVER, &crate::wire::address::GetAddresses).await;
        assert_eq!(addresses, Ok(vec![(SERVER, bench.admin.client.servers[0].address.clone())]));
        for &method in Method::ALL.iter().filter(|&&method| method != GetAddresses) {
            let before = bench.handled();
            let result = call(&client, method, Bytes::new()).await.map(drop);
            let is_barred = privileged.contains(&method) || also_barred.contains(&method);
            assert_eq!(
                result,
                if is_barred { Err(Error::Forbidden) } else { Ok(()) },
                "{method:?}"
            );
            assert_eq!(bench.handled() - before, usize::from(!is_barred));
        }
    }
}

#[tokio::test]
async fn an_unknown_protocol_version_is_refused_by_number() {
    let bench = Bench::new(true);
    let (credentials, seeds) = (bench.credentials(Role::Client), &bench.admin.client.servers);
    let client =
        Quic::new(&credentials, seeds, Endpoints::default(), Budgets::new(0), 99..=99).unwrap();
    let refusal = call(&client, Method::Locate, Bytes::new()).await;
    assert_eq!(refusal, Err(Error::UnknownProtocol(PROTOCOL_VERSION)));
}

#[tokio::test]
async fn a_connection_of_protocol_1_carries_only_its_own_calls() {
    let bench = Bench::new(true);
    let (credentials, seeds) = (bench.credentials(Role::Client), &bench.admin.client.servers);
    let old = Quic::new(&credentials, seeds, Endpoints::default(), Budgets::new(0), 1..=1).unwrap();
    assert_eq!(call(&old, Method::GetVersion, Bytes::new()).await, Err(Error::UnknownProtocol(1)));
    assert_eq!(bench.handled(), 0);
    assert_eq!(call(&old, Method::WriteBlock, "data".into()).await, Ok("data".into()));
    assert_eq!(
        call(&bench.dial(&credentials), Method::GetVersion, Bytes::new()).await,
        Ok("".into())
    );
}

#[tokio::test]
async fn no_call_but_the_question_for_its_origin_reaches_a_server_of_another() {
    let bench = Bench::new(true);
    let (own, other) = (Origin::from(77), Origin::from(78));
    bench.server.origins().set(own);
    let credentials = bench.credentials(Role::Server(ServerId(1)));
    let caller = bench.dial(&credentials);
    for origin in [Origin::Blank, Origin::Unnamed, other] {
        caller.origins().set(origin);
        for &method in Method::ALL.iter().filter(|method| method.allows(credentials.role())) {
            let expected =
                if method == Method::GetOrigin { Ok(()) } else { Err(Error::Unreachable) };
            assert_eq!(call(&caller, method, Bytes::new()).await.map(drop), expected, "{method:?}");
        }
    }
    assert_eq!(bench.handled(), 3);
    assert_eq!(bench.server.origins().stranger().unwrap().origin, other);
    caller.origins().set(own);
    assert_eq!(call(&caller, Method::Forward, "data".into()).await, Ok("data".into()));

    let seeds = &bench.admin.client.servers;
    let old = Quic::new(&credentials, seeds, Endpoints::default(), Budgets::new(0), 1..=1).unwrap();
    assert!(call(&old, Method::RaftAppend, Bytes::new()).await.is_ok());
    bench.server.origins().bar_protocol_1(true);
    assert_eq!(call(&old, Method::RaftAppend, Bytes::new()).await, Err(Error::Unreachable));
}

#[tokio::test]
async fn frames_that_lie_about_their_length_never_reach_the_handler() {
    let bench = Bench::new(true);
    let config = tls::client(&bench.credentials(Role::Client), tls::ALL_VERSIONS).unwrap();
    let write = Method::WriteBlock as u8;
    for bytes in [
        vec![write],
        header(255, 0, 0),
        // Another namespace group.
        [&header(write, 0, 0)[..9], &[1], &[0; 8]].concat(),
        header(write, u32::MAX as usize, 0),
        header(write, 0, u32::MAX as usize),
        [header(write, 4, 0), vec![1, 2]].concat(),
        [header(write, 0, 4), vec![1, 2]].concat(),
        [header(write, 0, 1), vec![1, 2]].concat(),
    ] {
        assert_eq!(
            bench.send_raw(config.clone(), &bytes).await,
            Err(Error::Malformed),
            "{bytes:?}"
        );
    }
    assert_eq!(bench.handled(), 0);
}

#[tokio::test]
async fn a_flood_waits_for_room_while_control_calls_go_through() {
    let bench = Bench::new(false);
    let client = bench.dial(&bench.credentials(Role::Client));
    let payload = Bytes::from(vec![7; 1 << 20]);
    let flood = join_all((0..100).map(|_| call(&client, Method::WriteBlock, payload.clone())));
    let share = (MIN_MEMORY / 8) as usize >> 20;
    let handled = async |count| {
        while bench.handled() < count {
            tokio::task::yield_now().await;
        }
    };
    let watch = async {
        handled(share).await;
        // Each control call takes a round trip, in which more of the flood could have got in.
        for round in 1..=50 {
            tokio::select! {
                _ = call(&client, Method::Locate, Bytes::new()) => unreachable!("the gate is shut"),
                () = handled(share + round) => assert_eq!(bench.handled(), share + round),
            }
        }
        bench.echo.gate.add_permits(1);
    };
    let (replies, ()) = tokio::join!(flood, watch);
    assert!(replies.iter().all(Result::is_ok));
    assert_eq!(bench.handled(), 150);
}
