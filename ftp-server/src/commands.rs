//! Every command, by verb.

#[path = "transfer/ascii.rs"]
mod ascii;
#[path = "transfer/chunks.rs"]
mod chunks;
#[path = "transfer/striped.rs"]
mod cluster;
#[path = "data/link.rs"]
mod data_link;
#[path = "transfer/download.rs"]
mod download;
#[path = "site/call.rs"]
mod extension;
#[path = "homes.rs"]
mod homes;
#[path = "info.rs"]
mod info;
#[path = "files/listing.rs"]
mod listing;
#[path = "files/namespace.rs"]
mod namespace;
#[path = "transfer/pipeline.rs"]
mod pipeline;
#[path = "data/quic.rs"]
mod quic;
#[path = "transfer/pending.rs"]
mod restart;
#[path = "data/stripes.rs"]
mod stripes;
#[path = "files/walk.rs"]
mod tree;
#[path = "transfer/upload.rs"]
pub(crate) mod upload;
#[path = "site/users.rs"]
mod users;

use std::time::SystemTime;

use blobferry_dsi::WriteMode;
use blobferry_ftp_proto::{Command, PerfMarker, Reply, StripeLayout, data::Progress, extension::Verb};
pub(crate) use data_link::DataLink;
use data_link::Passive;
use listing::Style;
pub(crate) use pipeline::Pipeline;
pub(crate) use restart::PendingTransfer;
pub(crate) use tree::WalkOptions;

use crate::{
    control::Ticker,
    failure::{Failure, Outcome, dismiss, refuse, within},
    session::Session,
};

/// The characters of a SITE TASKID that are logged.
const MAX_TASK_ID_LEN: usize = 256;

/// Answers a command that needs no account, and refuses any other with `advice`.
pub(crate) fn without_login(command: &Command, advice: &str) -> Outcome {
    match command {
        Command::Feat => Ok(info::features(blobferry_ftp_proto::listing::FACT_NAMES, false, &[])),
        Command::Help => Ok(info::help(&[])),
        Command::Lang | Command::Noop | Command::OptsUtf8 => Ok(Reply::new(200, "OK.")),
        Command::Quit => Err(dismiss(221, "Goodbye.").into()),
        Command::Syst => Ok(Reply::new(215, "UNIX Type: L8")),
        _ => Err(refuse(530, advice)),
    }
}

impl Session<'_> {
    /// Runs `command` up to its last reply.
    pub(crate) async fn execute(&mut self, command: Command) -> Outcome {
        match command {
            Command::Pass(_)
            | Command::SiteUser(_)
            | Command::Adat(_)
            | Command::Enc(_)
            | Command::Dcsc(_) => {}
            _ => tracing::debug!(line = ?command.to_string(), "command"),
        }
        if !matches!(command, Command::Rnto(_)) {
            self.rename_from = None;
        }
        self.data.settle();
        if let Some(reply) = self.prepare_home(&command).await {
            return Ok(reply);
        }
        let mut transfer = self.describe(&command);
        let progress = transfer.progress.clone();
        self.control.ticker = self.download_markers(&command, &progress);
        // These take as long as their data needs, and watch the control connection meanwhile.
        let outcome = match &command {
            Command::Cksm { algorithm, offset, length, path } => {
                return self.cksm(algorithm, *offset, *length, path).await;
            }
            Command::Mlsc(path) => return self.mlsc(path).await,
            Command::Rdel(path) => return self.rdel(path).await,
            Command::Trnc { length, path } => return self.trnc(*length, path).await,
            Command::Extension(call) => match call.verb() {
                Verb::Backup => self.eret_backup(&progress).await,
                Verb::Chunks => self.eret_chunks(&mut transfer).await,
                Verb::Delta => self.esto_delta(call, &progress).await,
                Verb::Pipeline => {
                    self.data.channels.set_pipelined(true);
                    return Ok(self.pipeline.enable());
                }
                Verb::Tag => return self.tag(call),
                Verb::QuicConnect | Verb::QuicListen => return self.quic(call).await,
                Verb::SendStripe => self.eret_stripe(call, &progress).await,
                Verb::StoreStripe => self.esto_stripe(call, &progress).await,
                Verb::Write => self.esto_write(call, &progress).await,
                _ => return self.site(call).await,
            },
            Command::List(path) => self.list(path, Style::Long, &progress).await,
            Command::Mlsd(path) => self.list(path, Style::Facts, &progress).await,
            Command::Mlsr(path) => self.list(path, Style::Tree, &progress).await,
            Command::Nlst(path) => self.list(path, Style::Names, &progress).await,
            Command::Retr(path) => self.retr(path, &progress).await,
            Command::Eret { module, path } => self.eret(module, path, &progress).await,
            Command::Stor(path) => self.store(path, WriteMode::Replace, &progress).await,
            Command::Appe(path) => self.store(path, WriteMode::Append, &progress).await,
            Command::Esto { module, path } => self.esto(module, path, &progress).await,
            Command::Get(request) | Command::Put(request) => match self.data.request(request) {
                Ok(()) if matches!(command, Command::Get(_)) => self.retr(&request.path, &progress).await,
                Ok(()) => self.store(&request.path, WriteMode::Replace, &progress).await,
                Err(failure) => Err(failure),
            },
            _ => return within(self.shared.config.limits.storage_timeout, self.answer(command)).await,
        };
        match outcome {
            Ok(_) => self.pending = PendingTransfer::default(),
            Err(_) => self.end_failed_transfer(),
        }
        transfer.end(&outcome);
        if let Some((time, path)) = self.upload_time.take().zip(upload_path(&command)) {
            self.date_upload(time, path).await?;
        }
        outcome
    }

    /// The markers that OPTS RETR has asked for. They start with the data.
    fn download_markers(&self, command: &Command, progress: &Progress) -> Option<Ticker> {
        if !matches!(command, Command::Retr(_) | Command::Eret { .. } | Command::Get(_)) {
            return None;
        }
        let progress = progress.clone();
        Ticker::new(self.control.markers.download, move || {
            PerfMarker { stripe: 0, stripes: 1, bytes: progress.bytes() }.to_reply(SystemTime::now())
        })
    }

    /// Gives a file that has been stored the time from SITE STORATTR.
    async fn date_upload(&mut self, time: SystemTime, path: &str) -> Outcome {
        within(self.shared.config.limits.storage_timeout, self.mfmt(time, path)).await.map_err(
            |cause: Failure| refuse(451, format!("The file is stored, but its time is not set: {cause}")),
        )
    }

    fn opts_send(
        &mut self,
        layout: Option<StripeLayout>,
        parallelism: Option<u32>,
        markers: Option<u32>,
    ) -> Outcome {
        layout.map_or(Ok(()), |layout| self.data.set_layout(layout))?;
        if let Some(seconds) = markers {
            self.control.markers.download.set(seconds);
        }
        Ok(parallelism
            .map_or_else(|| Reply::new(200, "Options set."), |streams| self.data.opts_retr(streams)))
    }

    fn stor_attr(&mut self, modified: Option<SystemTime>, md5: Option<String>) -> Outcome {
        md5.map(|digest| self.scks("MD5", digest)).transpose()?;
        self.upload_time = modified;
        Ok(Reply::new(250, "Attributes noted."))
    }

    /// Neither its data nor its REST may reach the next transfer.
    pub(crate) fn end_failed_transfer(&mut self) {
        (self.pending, self.upload_time) = (PendingTransfer::default(), None);
        self.data.note_failure();
    }

    async fn answer(&mut self, command: Command) -> Outcome {
        match command {
            Command::Adat(_) | Command::Auth(_) | Command::Enc(_) | Command::User(_) => {
                Err(refuse(503, format!("Already logged in as {}.", self.user.name())))
            }
            Command::Abor => {
                self.data.close();
                (self.pending, self.upload_time) = (PendingTransfer::default(), None);
                Ok(Reply::new(226, "Abort successful."))
            }
            Command::Allo(length) => Ok(self.allo(length)),
            Command::Cdup => self.cwd("..").await,
            Command::Chmod { mode, path } => self.chmod(mode, &path).await,
            Command::ClientInfo(text) => {
                self.is_gfal |= text.contains("gfal2");
                self.is_globus_client = true;
                Ok(Reply::new(250, "OK."))
            }
            Command::Cwd(path) => self.cwd(&path).await,
            Command::Dcau(auth) => Ok(self.data.dcau(auth)),
            Command::DcauSubject(subject) => self.data.dcau_subject(&subject),
            Command::Dcsc(pem) => self.data.dcsc(pem.as_deref()),
            Command::DefaultStack => Ok(Reply::new(250, "The usual drivers are in use.")),
            Command::Dele(path) => self.dele(&path).await,
            Command::Eprt(target) => self.port(target).await,
            Command::Epsv(family) => self.data.epsv(family),
            Command::EpsvAll => Ok(self.data.epsv_all()),
            Command::Feat => Ok(info::features(&self.facts, self.data.offers_getput(), &self.extensions())),
            Command::Help => Ok(info::help(&self.extensions())),
            Command::Mdtm(path) => self.mdtm(&path).await,
            Command::Mfmt { time, path } => self.mfmt(time, &path).await,
            Command::Mkd(path) => self.mkd(&path).await,
            Command::Mlst(path) => self.mlst(&path).await,
            Command::Mode(mode) => Ok(self.data.mode(mode)),
            Command::OptsMlst(names) => Ok(self.opts_mlst(&names)),
            Command::OptsPasv { delayed } => Ok(self.data.opts_pasv(delayed)),
            Command::OptsCksm(seconds) => Ok(self.control.markers.checksum.set(seconds)),
            Command::OptsMlsr { facts, continues, follows_links } => {
                Ok(self.opts_mlsr(&facts, continues, follows_links))
            }
            Command::OptsSend { layout, parallelism, markers } => {
                self.opts_send(layout, parallelism, markers)
            }
            Command::OptsSite(seconds) => Ok(self.control.markers.site.set(seconds)),
            Command::OptsRetr { parallelism } => Ok(self.data.opts_retr(parallelism)),
            Command::Pass(_) => Ok(Reply::new(230, "No password is needed.")),
            Command::Pasv => self.data.passive(Passive::Pasv),
            Command::Pbsz(size) => self.data.pbsz(size),
            Command::Port(target) => self.port(target.into()).await,
            Command::Prot(protection) => self.data.prot(protection),
            Command::Pwd => Ok(self.pwd()),
            Command::Rest(restart) => self.rest(restart),
            Command::Rmd(path) => self.rmd(&path).await,
            Command::Rnfr(path) => self.rnfr(&path).await,
            Command::Rnto(path) => self.rnto(&path).await,
            Command::Sbuf(size) => Ok(self.data.sbuf(size)),
            Command::Scks { algorithm, digest } => self.scks(&algorithm, digest),
            Command::SiteUser(command) => self.site_user(command).await,
            Command::Size(path) => self.size(&path).await,
            Command::Spas => self.spas().await,
            Command::Spor(targets) => self.spor(targets).await,
            Command::Stat(path) => self.stat(&path).await,
            Command::StorAttr { modified, md5 } => self.stor_attr(modified, md5),
            Command::StruFile => Ok(Reply::new(200, "Structure is F.")),
            Command::TaskId(task) => {
                tracing::info!(task = ?task.chars().take(MAX_TASK_ID_LEN).collect::<String>(), "task");
                Ok(Reply::new(250, "OK."))
            }
            Command::TrevPerf(seconds) => Ok(self.control.markers.upload_progress.set(seconds)),
            Command::TrevRestart(seconds) => Ok(self.control.markers.upload_ranges.set(seconds)),
            Command::Version => Ok(Reply::new(200, concat!("Blobferry ", env!("CARGO_PKG_VERSION")))),
            Command::WhoAmI => Ok(Reply::new(200, self.user.name())),
            Command::Type(representation) => Ok(self.data.set_type(representation)),
            other => without_login(&other, "Operation not supported."),
        }
    }
}

/// The file that `command` writes, if it is an upload.
fn upload_path(command: &Command) -> Option<&str> {
    match command {
        Command::Appe(path) | Command::Esto { path, .. } | Command::Stor(path) => Some(path),
        Command::Put(request) => Some(&request.path),
        Command::Extension(call) if matches!(call.verb(), Verb::Delta | Verb::Write) => call.text("path"),
        _ => None,
    }
}
