use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::{buffer::PIECE_LEN, *};
use crate::{Mode, block::Header};

#[derive(Default)]
struct Memory(Mutex<BTreeMap<u64, Bytes>>);

#[async_trait]
impl Sink for Memory {
    type Error = &'static str;

    async fn write(&self, offset: u64, data: Bytes) -> Result<(), Self::Error> {
        assert_eq!(offset / PIECE_LEN as u64, (offset + data.len() as u64 - 1) / PIECE_LEN as u64);
        self.0.lock().insert(offset, data);
        Ok(())
    }
}

type Outcome<T> = Result<T, TransferError<&'static str>>;

async fn receive(channels: &mut Channels) -> Outcome<Vec<u8>> {
    let (memory, progress) = (Arc::new(Memory::default()), Progress::default());
    channels.receive(memory.clone(), &progress).await?;
    let mut file = Vec::new();
    for (offset, piece) in memory.0.lock().iter() {
        assert_eq!(*offset, file.len() as u64);
        file.extend_from_slice(piece);
    }
    assert_eq!(progress.bytes(), file.len() as u64);
    Ok(file)
}

fn source(file: &[u8]) -> Source<&'static str> {
    const BLOCK: usize = 700_001;
    let pieces = |block: &[u8]| block.chunks(500).map(Bytes::copy_from_slice).collect();
    let blocks =
        file.chunks(BLOCK).enumerate().map(|(index, block)| Ok(((index * BLOCK) as u64, pieces(block))));
    stream::iter(blocks.collect::<Vec<_>>()).boxed()
}

fn listening(mode: Mode, settings: Settings) -> (Channels, SocketAddr) {
    let mut channels = Channels::new(settings);
    channels.set_mode(mode);
    let address = channels.listen(Ipv4Addr::LOCALHOST.into()).unwrap();
    (channels, address)
}

fn connecting(mode: Mode, address: SocketAddr) -> Channels {
    let mut channels = Channels::new(Settings::default());
    channels.set_mode(mode);
    channels.set_streams(3);
    channels.connect_to(address);
    channels
}

async fn round_trip(sender: &mut Channels, receiver: &mut Channels, length: usize) {
    let file: Vec<u8> = (0..length).map(|index| (index % 251) as u8).collect();
    let progress = Progress::default();
    let (sent, received) = tokio::join!(sender.send(source(&file), &progress), receive(receiver));
    sent.unwrap();
    assert!(received.unwrap() == file);
    assert_eq!(progress.bytes(), length as u64);
}

async fn raw_peer(address: SocketAddr, parts: &[&[u8]]) -> TcpStream {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(&parts.concat()).await.unwrap();
    socket
}

#[tokio::test]
async fn a_stream_flows_either_way() {
    for length in [0, 1, PIECE_LEN, 2 * PIECE_LEN + 1] {
        let (mut passive, address) = listening(Mode::Stream, Settings::default());
        round_trip(&mut connecting(Mode::Stream, address), &mut passive, length).await;
        let (mut passive, address) = listening(Mode::Stream, Settings::default());
        round_trip(&mut passive, &mut connecting(Mode::Stream, address), length).await;
    }
}

#[tokio::test]
async fn mode_e_reuses_its_connections() {
    let (mut receiver, address) = listening(Mode::Extended, Settings::default());
    let mut sender = connecting(Mode::Extended, address);
    for length in [3 * PIECE_LEN + 5, 0, 1] {
        round_trip(&mut sender, &mut receiver, length).await;
        assert!(sender.is_cached(Direction::Send) && receiver.is_cached(Direction::Receive));
    }
    assert!(matches!(receiver.check(Direction::Send), Err(ChannelError::SenderMustConnect)));
}

#[tokio::test]
async fn a_failed_source_never_looks_like_the_end() {
    for mode in [Mode::Stream, Mode::Extended] {
        let (mut receiver, address) = listening(mode, Settings::default());
        let (mut sender, progress) = (connecting(mode, address), Progress::default());
        let failing = source(&[1; 1000]).chain(stream::iter([Err("damaged")])).boxed();
        let (sent, received) = tokio::join!(sender.send(failing, &progress), receive(&mut receiver));
        assert!(matches!(sent, Err(TransferError::Local("damaged"))));
        assert!(matches!(received, Err(TransferError::Channel(ChannelError::Broken(_)))));
    }
}

/// Nothing yields between the start of the transfer and its end, so none of its tasks has run.
#[tokio::test]
async fn a_transfer_that_ends_at_once_still_closes_its_connections_late() {
    for direction in [Direction::Receive, Direction::Send] {
        let (mut receiver, address) = listening(Mode::Extended, Settings::default());
        let mut sender = connecting(Mode::Extended, address);
        round_trip(&mut sender, &mut receiver, 1).await;

        tokio::time::pause();
        let (peer, peers_direction) = if direction == Direction::Receive {
            assert!(receive(&mut receiver).now_or_never().is_none());
            (&mut sender, Direction::Send)
        } else {
            assert!(sender.send(source(&[1]), &Progress::default()).now_or_never().is_none());
            (&mut receiver, Direction::Receive)
        };
        for (wait, is_open) in [(CLOSE_DELAY / 2, true), (CLOSE_DELAY, false)] {
            tokio::time::sleep(wait).await;
            peer.begin(peers_direction).unwrap();
            assert_eq!(peer.is_cached(peers_direction), is_open, "{direction:?}");
        }
        tokio::time::resume();
    }
}

#[tokio::test]
async fn a_missing_eod_is_an_error() {
    for tail in [&b"ab"[..], b"abc"] {
        let (mut receiver, address) = listening(Mode::Extended, Settings::default());
        let _whole = raw_peer(address, &[&Header::end(Some(2)).encode()]).await;
        drop(raw_peer(address, &[&Header::data(0, 3).encode(), tail]).await);
        assert!(matches!(receive(&mut receiver).await, Err(TransferError::Channel(ChannelError::Truncated))));
        assert!(matches!(receiver.check(Direction::Receive), Err(ChannelError::NoEndpoint)));
    }
}

#[tokio::test]
async fn silent_connections_do_no_harm() {
    let (mut receiver, address) = listening(Mode::Extended, Settings::default());
    drop(raw_peer(address, &[]).await);
    let _idle = raw_peer(address, &[]).await;
    round_trip(&mut connecting(Mode::Extended, address), &mut receiver, 10).await;
}

#[tokio::test]
async fn a_stalled_peer_times_out() {
    for mode in [Mode::Stream, Mode::Extended] {
        let settings = Settings { stall_timeout: Duration::from_millis(80), ..Settings::default() };
        let (mut receiver, address) = listening(mode, settings);
        let _peer = raw_peer(address, &[&Header::data(0, 3).encode(), b"a"]).await;
        assert!(matches!(
            receive(&mut receiver).await,
            Err(TransferError::Channel(ChannelError::Stalled(_)))
        ));
    }
}

#[tokio::test]
async fn a_stalled_peer_gives_up_the_only_buffer() {
    let settings = Settings { buffers: BufferPool::new(1), ..Settings::default() };
    let (mut stalled, address) = listening(Mode::Stream, settings.clone());
    let _peer = raw_peer(address, &[b"half"]).await;
    let (mut receiver, address) = listening(Mode::Extended, settings);
    let mut sender = connecting(Mode::Extended, address);
    tokio::select! {
        _ = receive(&mut stalled) => panic!("the stalled transfer ended first"),
        () = round_trip(&mut sender, &mut receiver, 3 * PIECE_LEN) => {}
    }
}
