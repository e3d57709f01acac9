//! The fixed newstyle negotiation.

use std::io;

use bytes::{Buf, BufMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{
    Export,
    protocol::{MAX_PAYLOAD, protocol_error},
};

const GREETING: &[u8] = b"NBDMAGICIHAVEOPT";
const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 2;
const MAX_OPTION: u32 = 64 << 10;

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;
const OPT_STRUCTURED_REPLY: u32 = 8;
const OPT_LIST_META_CONTEXT: u32 = 9;
const OPT_SET_META_CONTEXT: u32 = 10;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_META_CONTEXT: u32 = 4;
const REP_ERR_UNSUP: u32 = 0x8000_0001;
const REP_ERR_INVALID: u32 = 0x8000_0003;

const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

const HAS_FLAGS: u16 = 1;
const READ_ONLY: u16 = 1 << 1;
const SEND_FLUSH: u16 = 1 << 2;
const SEND_FUA: u16 = 1 << 3;
const SEND_TRIM: u16 = 1 << 5;
const SEND_WRITE_ZEROES: u16 = 1 << 6;
const SEND_DF: u16 = 1 << 7;
const CAN_MULTI_CONN: u16 = 1 << 8;
const SEND_CACHE: u16 = 1 << 10;
const SEND_FAST_ZERO: u16 = 1 << 11;

const ALLOCATION: &[u8] = b"base:allocation";
pub(super) const ALLOCATION_ID: u32 = 1;

/// What the client has asked for.
#[derive(Clone, Copy, Default)]
pub(super) struct Negotiated {
    pub(super) structured: bool,
    pub(super) allocation: bool,
}

/// The type and the content of each reply to one option.
type Replies = Vec<(u32, Vec<u8>)>;

/// Returns `None` if the client leaves without choosing the export.
pub(super) async fn negotiate(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    export: &Export,
) -> io::Result<Option<Negotiated>> {
    let offered = FIXED_NEWSTYLE | NO_ZEROES;
    stream.write_all(&[GREETING, &offered.to_be_bytes()].concat()).await?;
    let flags = stream.read_u32().await?;
    if flags & !u32::from(offered) != 0 {
        return Err(protocol_error("it set unknown handshake flags"));
    }
    let mut negotiated = Negotiated::default();
    loop {
        if stream.read_u64().await? != OPTION_MAGIC {
            return Err(protocol_error("an option has the wrong magic number"));
        }
        let (option, length) = (stream.read_u32().await?, stream.read_u32().await?);
        if length > MAX_OPTION {
            return Err(protocol_error("an option is longer than 64 KiB"));
        }
        let mut data = vec![0; length as usize];
        stream.read_exact(&mut data).await?;
        if option == OPT_EXPORT_NAME {
            let padding = if flags & u32::from(NO_ZEROES) == 0 { 124 } else { 0 };
            stream.write_all(&[size_and_flags(export, negotiated), vec![0; padding]].concat()).await?;
            return Ok(Some(negotiated));
        }

        let replies = answer(option, &data, export, &mut negotiated)
            .unwrap_or_else(|| vec![(REP_ERR_INVALID, b"the option is malformed or out of order".to_vec())]);
        let mut out = Vec::new();
        for (kind, content) in &replies {
            out.put_u64(REPLY_MAGIC);
            [option, *kind, content.len() as u32].into_iter().for_each(|field| out.put_u32(field));
            out.put_slice(content);
        }
        stream.write_all(&out).await?;
        match (option, replies.last()) {
            (OPT_ABORT, _) => return Ok(None),
            (OPT_GO, Some((REP_ACK, _))) => return Ok(Some(negotiated)),
            _ => {}
        }
    }
}

/// Returns `None` for an invalid option.
fn answer(option: u32, mut data: &[u8], export: &Export, negotiated: &mut Negotiated) -> Option<Replies> {
    let mut replies = match option {
        OPT_ABORT => Vec::new(),
        OPT_LIST => data.is_empty().then(|| vec![(REP_SERVER, vec![0; 4])])?,
        OPT_STRUCTURED_REPLY => {
            data.is_empty().then(|| negotiated.structured = true)?;
            Vec::new()
        }
        OPT_INFO | OPT_GO => {
            take_string(&mut data)?;
            let requests = usize::from(data.try_get_u16().ok()?);
            (data.len() == 2 * requests).then_some(())?;
            let block_sizes = [1, 4096, MAX_PAYLOAD].map(u32::to_be_bytes).concat();
            [(INFO_EXPORT, size_and_flags(export, *negotiated)), (INFO_BLOCK_SIZE, block_sizes)]
                .map(|(kind, info)| (REP_INFO, [&kind.to_be_bytes()[..], &info].concat()))
                .into()
        }
        OPT_LIST_META_CONTEXT | OPT_SET_META_CONTEXT => {
            let listing = option == OPT_LIST_META_CONTEXT;
            // Even a failed choice replaces the one before.
            negotiated.allocation &= listing;
            (listing || negotiated.structured).then_some(())?;
            let wanted = wants_allocation(data, listing)?;
            negotiated.allocation |= wanted && !listing;
            let id = if listing { 0 } else { ALLOCATION_ID };
            Vec::from_iter(wanted.then(|| (REP_META_CONTEXT, [&id.to_be_bytes(), ALLOCATION].concat())))
        }
        _ => return Some(vec![(REP_ERR_UNSUP, format!("option {option} is not supported").into_bytes())]),
    };
    replies.push((REP_ACK, Vec::new()));
    Some(replies)
}

fn wants_allocation(mut data: &[u8], listing: bool) -> Option<bool> {
    take_string(&mut data)?;
    let queries = data.try_get_u32().ok()?;
    let mut wanted = listing && queries == 0;
    for _ in 0..queries {
        let query = take_string(&mut data)?;
        wanted |= query == ALLOCATION || (listing && query == b"base:");
    }
    data.is_empty().then_some(wanted)
}

fn take_string<'a>(data: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = data.try_get_u32().ok()?;
    data.split_off(..length as usize)
}

fn size_and_flags(export: &Export, negotiated: Negotiated) -> Vec<u8> {
    // All connections share the mirror, so a flush on one covers them all.
    let mut flags = HAS_FLAGS | SEND_FLUSH | CAN_MULTI_CONN | SEND_CACHE;
    flags |= match export.read_only {
        true => READ_ONLY,
        false => SEND_FUA | SEND_TRIM | SEND_WRITE_ZEROES | SEND_FAST_ZERO,
    };
    if negotiated.structured {
        flags |= SEND_DF;
    }
    [&export.mirror.size().to_be_bytes()[..], &flags.to_be_bytes()].concat()
}
