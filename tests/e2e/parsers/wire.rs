//! What holds for every input to the protocol's parsers. The `wire` fuzz target checks the same.

use std::time::UNIX_EPOCH;

use blobferry_dsi::StorePath;
use blobferry_ftp_proto::{
    Command, LineReader, PerfMarker, ProtocolError, RangeMarker, Reply, ReplyParser, address,
    block::{EndCount, Header},
    delta::{Answer, Batch, MappedChunk, Part, Question},
    listing::{Entry, FACT_NAMES},
};

const LINE_LIMIT: usize = 512;

const COMMANDS: &str = "ADAT AAEC\nOPTS MLST Type;Size;\nOPTS PASV AllowDelayed=1;\nTYPE L 8\nMODE E\n\
    OPTS RETR StripeLayout=Blocked;BlockSize=65536;Parallelism=2,2,2;\nDCAU S /CN=a b\nPORT 127,0,0,1,195,80\n\
    EPRT |2|::1|5000|\nSPOR 127,0,0,1,4,1 |2|::1|5000|\nALLO 18446744073709551615\nRETR /é;3\nLIST -la a\n\
    CKSM MD5 0 -1 a b\nREST 0-5,9-12\nERET P 1 2 a b\nESTO A 3 a\nGET path=/a;pasv;mode=e;\nDCSC P AAEC\n\
    PUT path=a;port=1,2,3,4,5,6;\nSCKS MD5 0aF1\nMFMT 20200102030405.5 a\nSITE CHMOD 0640 a\nEPSV ALL\n\
    SITE UTIME a 20010101000000 20200102030405 20010101000000 UTC\nSITE USER ADD a b\nSBUF 65536\nPBSZ 0\n\
    MLSR a\nLIST -d -- *\nOPTS CKSM markers=5;\nOPTS RETR markers=5;\nTREV PERF 5\nERET P=\"1 2\" a\nLANG EN\n\
    SITE STORATTR modify=20200102030405;checksum.md5=0a;\nSITE SETNETSTACK tcp,gsi\nSITE TRNC 3 a\nSITE RDEL a\n\
    SITE CLONE from=a%20b path=c expect=1\nESTO DELTA path=a size=9 base0=b\nOPTS MLSR Type;onerror=continue;";

const OTHERS: [&str; 9] = [
    "227 Entering Passive Mode (127,0,0,1,195,80)\r\n229 Entering (|||5000|)\r\n",
    "229-Striped\r\n 127,0,0,1,4,1\r\n |2|::1|5000|\r\n229 End\r\n",
    "111 Range Marker 0-100,200-18446744073709551615\r\n",
    "112-Perf Marker\r\n Stripe Index: 0\r\n Stripe Bytes Transferred: 7\r\n Total Stripe Count: 1\r\n112 End.\r\n",
    "335 ADAT=AAEC\r\n632-MjAwLWENCg==\r\n632 MjAwIGINCg==\r\n",
    "Type=file;Modify=20261220052421.25;Size=3;Perm=awr;UNIX.mode=0644;UNIX.owner=a;Unique=f;X.version=2; a b\n",
    "type=dir;modify=99991230000000; é\n",
    "/home/a/../b/./c//d\n",
    "../../.versions/é/1\n",
];

/// Sound inputs, to be changed at random.
pub(crate) fn samples() -> Vec<Vec<u8>> {
    let commands = COMMANDS.lines().map(|line| format!("{line}\r\n").into_bytes());
    let blocks = [Header::data(1 << 40, 9), Header::end(Some(2)), Header::end(None)].map(Header::encode);
    let frames = [
        Question::Fetch(vec![0..1, 5..u64::MAX]).encode(),
        Answer::Map(vec![MappedChunk::new(3, 4, Some([5; 32]))]).encode(),
        Batch::new(3, vec![Part::Zeros(1), Part::Copy(2, 4..9)]).encode(),
    ];
    commands.chain(OTHERS.map(Vec::from)).chain([blocks.concat()]).chain(frames.map(Vec::from)).collect()
}

/// Panics if a parser breaks its contract on `input`.
pub(crate) fn check(input: &[u8]) {
    blocks(input);
    frame(input);
    let (mut lines, mut replies) = (LineReader::new(input, LINE_LIMIT), ReplyParser::default());
    while let Ok(Some(line)) = futures::executor::block_on(lines.next_line()) {
        assert!(line.len() <= LINE_LIMIT && !line.contains(&b'\n'));
        command(&line);
        if let Ok(Some(whole)) = replies.push(&line) {
            reply(&whole);
        }
        let text = String::from_utf8_lossy(&line);
        listing(&text);
        path(&text);
    }
}

fn command(line: &[u8]) {
    let Ok(command) = Command::parse(line) else { return };
    let printed = command.to_string();
    assert_eq!(Command::parse(printed.as_bytes()).map(|again| again.to_string()), Ok(printed));
}

/// A reply prints as exactly one reply, free of control characters.
fn reply(reply: &Reply) {
    let (wire, mut parser) = (reply.to_string(), ReplyParser::default());
    let lines: Vec<_> = wire.split_terminator("\r\n").collect();
    for (index, line) in lines.iter().enumerate() {
        assert!(!line.contains(char::is_control), "{line:?}");
        let ended = parser.push(line.as_bytes()).unwrap().map(|again| again.code());
        assert_eq!(ended, (index + 1 == lines.len()).then_some(reply.code()), "{wire:?}");
    }
    if let Ok(marker) = RangeMarker::from_reply(reply) {
        assert!(marker.0.iter().all(|range| range.start <= range.end));
        assert_eq!(RangeMarker::from_reply(&marker.to_reply()), Ok(marker));
    }
    if let Ok(marker) = PerfMarker::from_reply(reply) {
        assert_eq!(PerfMarker::from_reply(&marker.to_reply(UNIX_EPOCH)), Ok(marker));
    }
    if let Ok(found) = address::from_pasv_reply(reply) {
        assert_eq!(
            address::from_pasv_reply(&Reply::new(227, format!("({})", address::host_port(found)))),
            Ok(found)
        );
    }
    if let Ok(port) = address::from_epsv_reply(reply) {
        assert_eq!(address::from_epsv_reply(&Reply::new(229, format!("(|||{port}|)"))), Ok(port));
    }
    if let Ok(stripes) = address::from_spas_reply(reply) {
        let again = Reply::with_items(229, "Striped", stripes.iter().copied().map(address::of_stripe));
        assert_eq!(address::from_spas_reply(&again), Ok(stripes));
    }
    if let Ok(token) = reply.security_token() {
        assert_eq!(Reply::security_data(&token).security_token(), Ok(token));
    }
    if let Ok(inner) = reply.unprotect(|token| Ok::<_, ProtocolError>(token.to_vec())) {
        self::reply(&inner);
    }
}

fn listing(line: &str) {
    let Ok(entry) = Entry::parse(line) else { return };
    let facts = entry.facts_line(FACT_NAMES);
    assert!(!facts.contains(char::is_control) && !entry.long_line(UNIX_EPOCH).contains(char::is_control));
    let again = Entry::parse(&facts).unwrap();
    assert_eq!((again.kind, again.size, again.mode), (entry.kind, entry.size, entry.mode));
    assert!(again.name == entry.name || entry.name.contains(|c: char| !c.is_ascii() || c.is_control()));
}

fn path(text: &str) {
    let Ok(path) = StorePath::parse("/home/a").unwrap().resolve(text) else { return };
    assert!(path.as_str().starts_with('/') && !path.as_str().contains(char::is_control));
    assert!(path.names().all(|name| !["", ".", ".."].contains(&name) && name.len() <= 255));
    assert_eq!(StorePath::parse(path.as_str()).unwrap(), path);
}

fn blocks(input: &[u8]) {
    let mut ends = EndCount::default();
    for header in input.as_chunks().0.iter().filter_map(|bytes| Header::decode(*bytes).ok()) {
        assert!(header.range().start <= header.range().end);
        assert_eq!(Header::decode(header.encode()), Ok(header));
        if ends.record(header).is_err() {
            break;
        }
    }
}

fn frame(input: &[u8]) {
    if let Ok(question) = Question::decode(input.to_vec().into()) {
        assert_eq!(question.encode(), input);
    }
    if let Ok(answer) = Answer::decode(input.to_vec().into()) {
        assert_eq!(answer.encode(), input);
    }
    if let Ok(batch) = Batch::decode(input.to_vec().into()) {
        assert_eq!(Batch::decode(batch.encode()), Ok(batch));
    }
}
