//! What can be measured. Each scenario prints one table.

mod boot;
mod catalog;
mod catalog_io;
mod crowd;
mod deltas;
mod far_postgres;
mod images;
mod ingest;
mod limited_links;
mod long_path;
mod many_files;
mod memory;
mod nbd;
mod object_store;
mod soak;
mod speed;
mod stripes;
mod versions;

pub(crate) use speed::Work;

use crate::{Options, harness::url_copy::UrlCopy};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Scenario {
    /// Uploads and downloads beside the stock server; see --work
    Speed,
    /// Draws docs/speed.svg from the table of `speed` in docs/performance.md
    Chart,
    /// The three images into Blobferry, casync, restic and borg
    Ingest,
    /// Reads through NBD beside qemu-nbd
    Nbd,
    /// Time and server memory at --size, at ten times that, and in the fuller store
    Memory,
    /// Server memory when the disk is slower than the network (needs root)
    SlowDisk,
    /// Server memory with 500 idle logins and 50 busy ones
    Crowd,
    /// The space that three Debian images take, beside casync (building them needs root)
    Images,
    /// The bytes that delta transfers of those images put on the network (needs root)
    Deltas,
    /// The cost of clones, old versions, deletions and concurrent appends
    Versions,
    /// Server memory with up to --chunks chunks in the catalog
    Catalog,
    /// What an upload writes and a restart reads with --stored-chunks chunks in the catalog
    CatalogIo,
    /// Server CPU for --files files in one folder, and the catalog's size after their purge
    ManyFiles,
    /// The time and memory of `recover` with up to --chunks chunks
    Recover,
    /// Server memory while it lists up to 100,000 files
    Listing,
    /// What a boot through NBD fetches and commits, for one VM and for 50 (needs root)
    Boot,
    /// Throughput over PostgreSQL and Ceph beside plain S3
    S3,
    /// What each GiB costs a catalog in PostgreSQL
    Postgres,
    /// Small uploads to one server and to eight, with PostgreSQL 10 ms away
    FarPostgres,
    /// The rate of commits to PostgreSQL beside a backup
    Backup,
    /// Reads with one slow provider, by placement strategy
    SlowProvider,
    /// Striped transfers over 1, 2 and 4 nodes with slow links (needs root)
    Stripes,
    /// Four servers over one, each behind a link of --slow-rate (needs root)
    ScaleOut,
    /// An upload whose link and provider are both limited to --slow-rate (needs root)
    Overlap,
    /// QUIC beside TCP at 50 ms, with and without loss (needs root)
    Quic,
    /// Mixed work with random kills, for --minutes (needs root)
    Soak,
}

impl Scenario {
    pub(crate) fn run(self, options: &Options) {
        match self {
            Self::Speed => speed::beside_stock(options),
            Self::Chart => crate::chart::redraw(),
            Self::Ingest => ingest::beside_backup_tools(options),
            Self::Nbd => nbd::beside_qemu_nbd(options),
            Self::Memory => memory::by_file_size(options),
            Self::SlowDisk => memory::on_a_slow_disk(options),
            Self::Crowd => crowd::idle_and_busy(),
            Self::Images => images::stored_size(options),
            Self::Deltas => deltas::wire_bytes(options),
            Self::Versions => block_on(versions::costs()),
            Self::Catalog => catalog::by_chunks(options),
            Self::CatalogIo => catalog_io::writes_and_restart(options),
            Self::ManyFiles => many_files::cpu_and_space(options),
            Self::Recover => catalog::recoveries(options),
            Self::Listing => block_on(catalog::by_listing()),
            Self::Boot => boot::measure(options),
            Self::Quic => crate::network::isolated("quic", long_path::quic_beside_tcp),
            Self::Soak => crate::network::isolated("soak", || soak::run(options)),
            Self::Postgres => object_store::catalog_costs(),
            Self::FarPostgres => far_postgres::small_uploads(options),
            Self::Backup => block_on(catalog::commits_beside_a_backup()),
            Self::S3 => object_store::beside_plain_s3(options),
            Self::SlowProvider => object_store::with_a_slow_provider(),
            Self::ScaleOut => crate::network::isolated("scale-out", || limited_links::four_servers(options)),
            Self::Overlap => {
                crate::network::isolated("overlap", || limited_links::with_a_slow_provider(options))
            }
            Self::Stripes => crate::network::isolated("stripes", stripes::by_nodes),
        }
    }
}

fn four_streams(user: &'static str) -> UrlCopy {
    UrlCopy::new(user).with("-p 4")
}

fn block_on(scenario: impl Future<Output = ()>) {
    tokio::runtime::Runtime::new().unwrap().block_on(scenario);
}
