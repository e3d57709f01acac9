//! Uploads. The network keeps filling the queue while workers cut, hash and pack earlier spans
//! and the disk writes earlier packs. The order is: pack durable, then catalog, then the answer.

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
