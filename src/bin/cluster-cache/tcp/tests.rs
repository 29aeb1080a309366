use futures::FutureExt;
use socket2::SockRef;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    sync::Semaphore,
    task::{JoinSet, yield_now},
};

use super::*;

const TIMEOUT: Duration = Duration::from_secs(60);

/// With the other end. The kernel holds little between the two.
async fn pair(slot: Option<OwnedSemaphorePermit>) -> (Socket, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    SockRef::from(&listener).set_recv_buffer_size(16 << 10).unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    SockRef::from(&near).set_send_buffer_size(16 << 10).unwrap();
    near.set_nodelay(true).unwrap();
    near.writable().await.unwrap();
    (Socket::new(near, TIMEOUT, slot), listener.accept().await.unwrap().0)
}

fn unsent(socket: &Socket) -> usize {
    socket.0.lock().unsent.len()
}

/// Writes past the socket until the kernel takes no more, and returns how much that was.
fn fill(socket: &Socket) -> usize {
    let state = socket.0.lock();
    std::iter::from_fn(|| state.stream.try_write(&[0; 4096]).ok()).sum()
}

async fn rest_of(mut far: TcpStream) -> Vec<u8> {
    let mut all = Vec::new();
    far.read_to_end(&mut all).await.unwrap();
    all
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn writes_of_every_size_arrive_whole_and_in_order() {
    let mut pairs = JoinSet::new();
    for seed in 0..32 {
        let ((mut socket, far), mut random) = (pair(None).await, fastrand::Rng::with_seed(seed));
        let received = tokio::spawn(rest_of(far));
        pairs.spawn(async move {
            let mut sent = Vec::new();
            for _ in 0..100 {
                let most = random.choice([8, MAX_UNSENT, 3 * MAX_UNSENT]).unwrap();
                let mut data = vec![0; random.usize(..=most)];
                random.fill(&mut data);
                socket.write_all(&data).await.unwrap();
                sent.extend(data);
                if random.bool() {
                    yield_now().await;
                }
            }
            if random.bool() {
                socket.shutdown().await.unwrap();
            }
            drop(socket);
            assert!(received.await.unwrap() == sent, "seed {seed}");
        });
    }
    pairs.join_all().await;
}

#[tokio::test]
async fn a_write_that_finds_no_room_outlives_its_socket_and_keeps_the_slot() {
    let slots = Arc::new(Semaphore::new(1));
    let (mut socket, far) = pair(slots.clone().try_acquire_owned().ok()).await;
    socket.write_all(b"last").await.unwrap();
    let before = fill(&socket);
    assert_eq!(unsent(&socket), 4);
    drop(socket);
    assert_eq!(slots.available_permits(), 0);
    assert_eq!(&rest_of(far).await[before..], b"last");
    drop(slots.acquire().await);
}

#[tokio::test]
async fn nothing_follows_a_write_that_was_lost() {
    let (mut socket, far) = pair(None).await;
    tokio::time::pause();
    // The kernel may find room for some more, as its first bytes are acknowledged.
    let mut accepted = 0;
    let error = loop {
        socket.0.lock().unsent.extend([1; MAX_UNSENT]);
        accepted += MAX_UNSENT;
        send_unsent(socket.0.clone());
        if let Err(error) = poll_fn(|cx| socket.0.lock().poll_turn(cx)).await {
            break error;
        }
    };
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_eq!(socket.write(&[2]).await.unwrap_err().kind(), ErrorKind::TimedOut);
    drop(socket);
    let received = rest_of(far).await;
    assert!(received.len() < accepted && !received.contains(&2));
}

#[tokio::test]
async fn only_a_busy_thread_makes_writes_wait() {
    let [(mut a, mut far), (mut b, _other)] = [pair(None).await, pair(None).await];
    let mut waited = 0;
    for _ in 0..32 {
        a.write_u8(1).await.unwrap();
        waited += unsent(&a);
        far.read_u8().await.unwrap();
    }
    assert_eq!(waited, 2);
    for _ in 0..32 {
        for socket in [&mut a, &mut b] {
            socket.write_u8(1).now_or_never().unwrap().unwrap();
            assert_eq!(unsent(socket), 1);
        }
        far.read_u8().await.unwrap();
    }
}

#[tokio::test]
async fn a_reset_that_a_write_has_met_is_no_proper_end() {
    for length in [1, MAX_UNSENT + 1] {
        let (mut socket, mut far) = pair(None).await;
        far.write_all(b"part").await.unwrap();
        SockRef::from(&far).set_linger(Some(Duration::ZERO)).unwrap();
        drop(far);
        while socket.write_all(&vec![0; length]).await.is_ok() {}
        let mut received = Vec::new();
        let error = socket.read_to_end(&mut received).await.unwrap_err();
        assert_eq!((&received[..], error.kind()), (&b"part"[..], ErrorKind::ConnectionReset));
    }
}
