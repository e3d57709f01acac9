//! Uploads turn received bytes into a version. The network keeps filling the queue while workers cut, hash
//! and pack earlier spans and the disk writes earlier packs. A pack is always durable before the catalog
//! names it, and the catalog before the client is answered.

mod active;
mod adler;
mod defragment;
pub(crate) mod delta;
mod handle;
mod ingest;
mod plan;
mod publish;
mod queue;
pub(crate) mod record;
mod staging;
mod uploads;
mod work;

pub(crate) use active::ActiveUploads;
pub(crate) use defragment::Defragmenter;
pub(crate) use handle::Upload;
pub(crate) use ingest::Ingester;
pub(crate) use plan::{Payer, UploadPlan};
pub(crate) use publish::Publisher;
pub(crate) use record::{UploadClaim, UploadId};
pub(crate) use uploads::Uploads;
