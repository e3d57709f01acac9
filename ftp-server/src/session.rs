//! A logged-in session: the parts that hold its state, and which of them each command goes to.

use std::{net::IpAddr, sync::Arc, time::SystemTime};

use blobferry_access::{AccessControl, Login};
use blobferry_dsi::{ErrorKind, WriteMode, remove_tree};
use blobferry_ftp_proto::{
    Command, PerfMarker, Reply, StripeLayout,
    data::{Progress, QuicPort, Settings},
    extension::{Call, Capability, Verb},
};
use tokio::sync::Semaphore;

use crate::{
    Config,
    control::{Control, Ticker},
    data::{DataLink, LinkSecurity, NodeLogins, Passive, set_up_quic},
    failure::{Failure, Outcome, refuse, unsupported},
    files::{self, Files, Listings, Style, resume},
    homes::prepare_home,
    info,
    login::LoggedIn,
    site,
    transfer::{
        OpenEndedUploads, PendingTransfer, Pipeline, Seeks, Transfer, TransferLog, download, eret_chunks,
        node_side, upload::Upload,
    },
};

/// The characters of a SITE TASKID that are logged.
const MAX_TASK_ID_LEN: usize = 256;

/// What all sessions of a server use.
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) access: Arc<AccessControl>,
    pub(crate) data: Settings,
    pub(crate) quic: Option<QuicPort>,
    /// The bytes that pipelined uploads may still hold in memory.
    pub(crate) pipeline_budget: Arc<Semaphore>,
    pub(crate) open_ended_uploads: OpenEndedUploads,
}

/// The two addresses of a control connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Addresses {
    pub(crate) server: IpAddr,
    pub(crate) client: IpAddr,
}

/// A logged-in client, and what its earlier commands have set. No part knows the session: each is handed
/// the others that it needs.
pub(crate) struct Session<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) control: &'a mut Control,
    pub(crate) data: DataLink,
    pub(crate) files: Files,
    pub(crate) pending: PendingTransfer,
    pub(crate) pipeline: Pipeline,
    /// From SITE STORATTR: the modification time that the next upload gets.
    pub(crate) upload_time: Option<SystemTime>,
    listings: Listings,
    seeks: Seeks<'a>,
    /// Whether the client is a front end, which uses this server as a data node.
    is_data_node: bool,
    /// Last, so that the session counts against its user's limit until the other parts are dropped.
    pub(crate) login: Login,
}

impl<'a> Session<'a> {
    pub(crate) fn new(
        shared: &'a Shared,
        control: &'a mut Control,
        logged_in: LoggedIn,
        addresses: Addresses,
    ) -> Self {
        let LoggedIn { login, negotiated, front_end_client } = logged_in;
        let rules = login.address_rules(front_end_client.unwrap_or(addresses.client));
        let security =
            LinkSecurity::new(negotiated, rules, shared.access.config().site.current().trust.clone());
        let user = login.principal().user.name().to_owned();
        Self {
            shared,
            data: DataLink::new(shared.data.clone(), &shared.config.data, addresses.server, security),
            files: Files::new(login.storage().clone()),
            pending: PendingTransfer::default(),
            pipeline: Pipeline::new(shared.pipeline_budget.clone()),
            upload_time: None,
            listings: Listings::new(control.is_gsi()),
            seeks: Seeks {
                uploads: &shared.open_ended_uploads,
                user,
                client: rules.client(),
                is_gfal: false,
            },
            is_data_node: front_end_client.is_some(),
            control,
            login,
        }
    }

    /// Runs `command`, and returns its last reply for the caller to send.
    pub(crate) async fn execute(&mut self, command: Command) -> Outcome {
        match command {
            // These carry passwords or keys.
            Command::Pass(_)
            | Command::SiteUser(_)
            | Command::Adat(_)
            | Command::Enc(_)
            | Command::Dcsc(_) => {}
            _ => tracing::debug!(line = ?command.to_string(), "command"),
        }
        if !matches!(command, Command::Rnto(_)) {
            self.files.forget_rename();
        }
        self.data.endpoint.close_after_failure();
        if let Some(reply) = prepare_home(&self.login, &self.files, &command).await {
            return Ok(reply);
        }
        let Some(mut log) = TransferLog::begin(&self.login, &self.files, &self.data, &command) else {
            return self.answer(command).await;
        };
        self.control.ticker = self.download_markers(&command, &log.progress);
        let outcome = self.transfer(&command, &mut log).await;
        if outcome.is_err() {
            self.end_failed_transfer();
        }
        log.end(&outcome);
        if let Some((time, path)) = self.upload_time.take().zip(upload_path(&command)) {
            let undated =
                |cause: Failure| refuse(451, format!("The file is stored, but its time is not set: {cause}"));
            self.files.mfmt(time, path).await.map_err(undated)?;
        }
        outcome
    }

    /// Makes sure that neither the data of a failed transfer nor its REST reaches the next one.
    pub(crate) fn end_failed_transfer(&mut self) {
        self.forget_pending();
        self.data.endpoint.note_failure();
    }

    /// Runs a command that uses a data connection.
    async fn transfer(&mut self, command: &Command, log: &mut TransferLog) -> Outcome {
        let Self { shared, control, data, files, listings, seeks, .. } = self;
        let (pending, progress) = (std::mem::take(&mut self.pending), &log.progress.clone());
        if let Command::Get(request) | Command::Put(request) = command {
            data.endpoint.request(request, &data.security)?;
        }
        let transfer = &mut Transfer { control, data, files, config: &shared.config, progress };
        match command {
            Command::List(path) => download::list(transfer, listings, path, Style::Long).await,
            Command::Mlsd(path) => download::list(transfer, listings, path, Style::Facts).await,
            Command::Mlsr(path) => download::list(transfer, listings, path, Style::Tree).await,
            Command::Nlst(path) => download::list(transfer, listings, path, Style::Names).await,
            Command::Retr(path) => download::retr(transfer, &pending, path).await,
            Command::Get(request) => download::retr(transfer, &pending, &request.path).await,
            Command::Eret { module, path } => download::eret(transfer, &pending, module, path).await,
            Command::Stor(path) => Upload { transfer, pending, seeks }.store(path, WriteMode::Replace).await,
            Command::Put(put) => {
                Upload { transfer, pending, seeks }.store(&put.path, WriteMode::Replace).await
            }
            Command::Appe(path) => Upload { transfer, pending, seeks }.store(path, WriteMode::Append).await,
            Command::Esto { module, path } => Upload { transfer, pending, seeks }.esto(module, path).await,
            Command::Extension(call) => match call.verb() {
                Verb::Backup => download::backup(transfer, &pending).await,
                Verb::Chunks => eret_chunks(transfer, log).await,
                Verb::Delta => Upload { transfer, pending, seeks }.esto_delta(call).await,
                Verb::Write => Upload { transfer, pending, seeks }.esto_write(call).await,
                Verb::SendStripe if self.is_data_node => {
                    node_side::send_stripe(transfer, &pending, call).await
                }
                Verb::StoreStripe if self.is_data_node => node_side::receive_stripe(transfer, call).await,
                other => Err(unsupported(other).into()),
            },
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }

    /// Runs a command that uses no data connection.
    async fn answer(&mut self, command: Command) -> Outcome {
        // A data node moves the data itself, and so does a server whose backend has no striped uploads.
        let has_nodes = !self.is_data_node && self.files.storage.stripes().is_some();
        let nodes = NodeLogins {
            nodes: if has_nodes { &self.shared.config.data_nodes } else { &[] },
            site: &self.shared.access.config().site,
            user: self.login.principal().user.name(),
        };
        match command {
            Command::Adat(_) | Command::Auth(_) | Command::Enc(_) | Command::User(_) => {
                Err(refuse(503, format!("Already logged in as {}.", self.user_name())))
            }
            Command::Abor => {
                self.data.endpoint.close();
                self.forget_pending();
                Ok(Reply::new(226, "Abort successful."))
            }
            Command::Allo(length) => Ok(self.pending.allo(length)),
            Command::Cdup => self.files.cwd("..").await,
            Command::Chmod { mode, path } => self.files.chmod(mode, &path).await,
            Command::ClientInfo(text) => {
                self.seeks.is_gfal |= text.contains("gfal2");
                self.listings.is_globus_client = true;
                Ok(Reply::new(250, "OK."))
            }
            Command::Cksm { algorithm, offset, length, path } => {
                files::cksm(self.control, &self.files, &algorithm, offset, length, &path).await
            }
            Command::Cwd(path) => self.files.cwd(&path).await,
            Command::Dcau(auth) => Ok(self.data.security.dcau(auth)),
            Command::DcauSubject(subject) => self.data.security.dcau_subject(&subject),
            Command::Dcsc(pem) => self.data.security.dcsc(pem.as_deref()),
            Command::DefaultStack => Ok(Reply::new(250, "The usual drivers are in use.")),
            Command::Dele(path) => self.files.dele(&path).await,
            Command::Eprt(target) => self.data.port(target, &nodes).await,
            Command::Epsv(family) => self.data.endpoint.epsv(family),
            Command::EpsvAll => Ok(self.data.endpoint.epsv_all()),
            Command::Extension(call) => self.extension(&call).await,
            Command::Feat => {
                Ok(info::features(&self.listings.facts, self.data.offers_getput, &self.extensions()))
            }
            Command::Help => Ok(info::help(&self.extensions())),
            Command::Mdtm(path) => self.files.mdtm(&path).await,
            Command::Mfmt { time, path } => self.files.mfmt(time, &path).await,
            Command::Mkd(path) => self.files.mkd(&path).await,
            Command::Mlsc(path) => self.listings.mlsc(self.control, &self.files, &path).await,
            Command::Mlst(path) => self.listings.mlst(&self.files, &path).await,
            Command::Mode(mode) => Ok(self.data.set_mode(mode)),
            Command::OptsMlst(names) => Ok(self.listings.opts_mlst(&names)),
            Command::OptsPasv { delayed } => Ok(self.data.endpoint.opts_pasv(delayed)),
            Command::OptsCksm(seconds) => Ok(self.control.markers.checksum.set(seconds)),
            Command::OptsMlsr { facts, continues, follows_links } => {
                Ok(self.listings.opts_mlsr(&facts, continues, follows_links))
            }
            Command::OptsSend { layout, parallelism, markers } => {
                self.opts_send(layout, parallelism, markers)
            }
            Command::OptsSite(seconds) => Ok(self.control.markers.site.set(seconds)),
            Command::OptsRetr { parallelism } => Ok(self.data.opts_retr(parallelism)),
            Command::Pass(_) => Ok(Reply::new(230, "No password is needed.")),
            Command::Pasv => self.data.endpoint.passive(Passive::Pasv),
            Command::Pbsz(size) => self.data.security.pbsz(size),
            Command::Port(target) => self.data.port(target.into(), &nodes).await,
            Command::Prot(protection) => self.data.security.prot(protection),
            Command::Pwd => Ok(self.files.pwd()),
            Command::Rdel(path) => {
                self.control.during(remove_tree(&*self.files.storage, &self.files.path(&path)?)).await?;
                Ok(Reply::new(250, "Removed."))
            }
            Command::Rest(restart) => self.pending.rest(restart),
            Command::Rmd(path) => self.files.rmd(&path).await,
            Command::Rnfr(path) => self.files.rnfr(&path).await,
            Command::Rnto(path) => self.files.rnto(&path).await,
            Command::Sbuf(size) => Ok(self.data.sbuf(size)),
            Command::Scks { algorithm, digest } => self.pending.scks(&algorithm, digest),
            Command::SiteUser(command) => site::run_user_command(&self.login, command).await,
            Command::Size(path) => {
                resume::size(&*self.files.storage, &self.files.path(&path)?, self.data.mode()).await
            }
            Command::Spas => self.data.spas(&nodes).await,
            Command::Spor(targets) => self.data.spor(targets, &nodes).await,
            Command::Stat(path) if path.is_empty() => {
                Ok(Reply::with_items(211, &format!("Logged in as {}:", self.user_name()), self.data.status()))
            }
            Command::Stat(path) => self.listings.stat(&self.files, &path).await,
            Command::StorAttr { modified, md5 } => self.stor_attr(modified, md5),
            Command::StruFile => Ok(Reply::new(200, "Structure is F.")),
            Command::TaskId(task) => {
                tracing::info!(task = ?task.chars().take(MAX_TASK_ID_LEN).collect::<String>(), "task");
                Ok(Reply::new(250, "OK."))
            }
            Command::TrevPerf(seconds) => Ok(self.control.markers.upload_progress.set(seconds)),
            Command::TrevRestart(seconds) => Ok(self.control.markers.upload_ranges.set(seconds)),
            Command::Trnc { length, path } => files::trnc(self.control, &self.files, length, &path).await,
            Command::Version => Ok(Reply::new(200, concat!("Blobferry ", env!("CARGO_PKG_VERSION")))),
            Command::WhoAmI => Ok(Reply::new(200, self.user_name())),
            Command::Type(representation) => Ok(self.data.set_type(representation)),
            other => info::without_login(&other, "Operation not supported."),
        }
    }

    /// Runs one of Blobferry's own SITE commands.
    async fn extension(&mut self, call: &Call) -> Outcome {
        match call.verb() {
            Verb::Pipeline => {
                self.data.endpoint.channels.set_pipelined(true);
                Ok(self.pipeline.enable())
            }
            Verb::Tag => self.pending.tag(call),
            Verb::QuicConnect | Verb::QuicListen => {
                set_up_quic(self.control, &mut self.data, self.shared.quic.as_ref(), call).await
            }
            _ => {
                let user = self.login.principal().user.name();
                site::run_call(self.control, &self.files, user, call, self.shared.config.marker_interval)
                    .await
            }
        }
    }

    /// Those of Blobferry's own commands that this session can use.
    fn extensions(&self) -> Vec<Verb> {
        let is_offered = |verb: &Verb| match verb.capability() {
            Capability::Versions => self.files.storage.versioned().is_some(),
            Capability::Upkeep => self.files.storage.upkeep().is_some(),
            Capability::Deltas => self.files.storage.deltas().is_some(),
            Capability::Any => true,
            Capability::Quic => self.shared.quic.is_some(),
            Capability::Node => self.is_data_node,
            _ => false,
        };
        Verb::ALL.iter().copied().filter(is_offered).collect()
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
        md5.map(|digest| self.pending.scks("MD5", digest)).transpose()?;
        self.upload_time = modified;
        Ok(Reply::new(250, "Attributes noted."))
    }

    fn forget_pending(&mut self) {
        (self.pending, self.upload_time) = (PendingTransfer::default(), None);
    }

    fn user_name(&self) -> &str {
        self.login.principal().user.name()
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
