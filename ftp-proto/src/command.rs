mod arguments;
mod combinators;
mod options;
mod parse;
mod transfer;
mod user;

use std::{
    fmt,
    net::{SocketAddr, SocketAddrV4},
    time::SystemTime,
};

use base64::prelude::*;
pub use user::{Password, UserCommand};

pub use self::arguments::{
    DataAuth, Mode, Protection, Request, Restart, RetrieveModule, StoreModule, StripeLayout, TransferType,
};
use crate::{address, extension::Call, time};

/// One line that a client sends. `parse` reads it and `Display` writes it, without the CRLF.
///
/// Paths are written as they are: the sender must refuse one that holds a line break.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command {
    /// Starts a security exchange with this mechanism.
    Auth(String),
    /// A token of the security exchange.
    Adat(Vec<u8>),
    /// A protected command. MIC and CONF are read as this too: GSI wraps all three alike.
    Enc(Vec<u8>),
    /// The account to use.
    User(String),
    /// The password.
    Pass(String),
    /// Ends the session.
    Quit,
    /// Does nothing.
    Noop,
    /// Asks for the system type.
    Syst,
    /// Asks for the extensions.
    Feat,
    /// Asks for the commands: HELP or SITE HELP.
    Help,
    /// SITE CLIENTINFO: the client names itself.
    ClientInfo(String),
    /// SITE USER: manages accounts.
    SiteUser(UserCommand),
    /// One of Blobferry's own SITE, ERET and ESTO verbs.
    Extension(Call),
    /// OPTS UTF8 ON.
    OptsUtf8,
    /// OPTS MLST: the names of the facts to list.
    OptsMlst(Vec<String>),
    /// OPTS RETR: the number of streams to send on.
    OptsRetr {
        /// The streams to open.
        parallelism: u32,
    },
    /// Sets the representation.
    Type(TransferType),
    /// Sets the transfer mode.
    Mode(Mode),
    /// STRU F, the only structure.
    StruFile,
    /// Sets data channel authentication.
    Dcau(DataAuth),
    /// Sets the protection buffer size.
    Pbsz(u32),
    /// Sets data channel protection.
    Prot(Protection),
    /// Asks the server to listen for data connections.
    Pasv,
    /// PASV for any address family, which it may name: 1 is IPv4 and 2 is IPv6.
    Epsv(Option<u32>),
    /// Tells the server where to connect.
    Port(SocketAddrV4),
    /// PORT for any address family.
    Eprt(SocketAddr),
    /// Announces the length of the next upload.
    Allo(u64),
    /// Uploads a file.
    Stor(String),
    /// Downloads a file.
    Retr(String),
    /// Adds to the end of a file.
    Appe(String),
    /// Says what the next transfer leaves out.
    Rest(Restart),
    /// Downloads what a module makes of a file.
    Eret {
        /// The module and its arguments.
        module: RetrieveModule,
        /// The file.
        path: String,
    },
    /// Uploads through a module.
    Esto {
        /// The module and its arguments.
        module: StoreModule,
        /// The file.
        path: String,
    },
    /// RETR and its data channel in one command.
    Get(Request),
    /// STOR and its data channel in one command.
    Put(Request),
    /// Ends the running transfer.
    Abor,
    /// PASV with one address for each stripe.
    Spas,
    /// PORT with one address for each stripe.
    Spor(Vec<SocketAddr>),
    /// EPSV ALL: the client will set up data connections with EPSV alone.
    EpsvAll,
    /// OPTS PASV: whether the address may wait for the transfer command.
    OptsPasv {
        /// `AllowDelayed`.
        delayed: bool,
    },
    /// OPTS RETR with more than a number of streams. What is `None` stays as it was.
    OptsSend {
        /// Which stripe gets which bytes.
        layout: Option<StripeLayout>,
        /// The streams to open to each stripe.
        parallelism: Option<u32>,
        /// The seconds between the 112 markers of a download; 0 for none.
        markers: Option<u32>,
    },
    /// OPTS CKSM: the seconds between the 113 markers of a checksum; 0 for none.
    OptsCksm(u32),
    /// OPTS SITE: the seconds between the 113 replies of a long SITE command; 0 for none.
    OptsSite(u32),
    /// OPTS MLSR. What is empty or `None` stays as it was.
    OptsMlsr {
        /// As in OPTS MLST.
        facts: Vec<String>,
        /// `onerror`: whether the listing goes on after a folder that cannot be read.
        continues: Option<bool>,
        /// `TraverseSymbolicLinks`.
        follows_links: Option<bool>,
    },
    /// TREV PERF: the seconds between the 112 markers of an upload; 0 for none.
    TrevPerf(u32),
    /// TREV RESTART: the same for its 111 markers.
    TrevRestart(u32),
    /// LANG EN, the only language.
    Lang,
    /// SITE SETNETSTACK or SITE SETDISKSTACK, with drivers that change nothing.
    DefaultStack,
    /// SITE WHOAMI: asks for the account.
    WhoAmI,
    /// SITE VERSION: asks for the server's version.
    Version,
    /// SITE TASKID: names the client's job, for the log.
    TaskId(String),
    /// SITE STORATTR: describes the next upload.
    StorAttr {
        /// The time of the last change that it gets.
        modified: Option<SystemTime>,
        /// The MD5 digest that it must have, in hexadecimal.
        md5: Option<String>,
    },
    /// SITE RDEL: removes a file, or a folder with all below it.
    Rdel(String),
    /// SITE TRNC: shortens a file.
    Trnc {
        /// The bytes to keep.
        length: u64,
        /// The file.
        path: String,
    },
    /// Sets the TCP buffer size of data connections; 0 leaves it to the kernel.
    Sbuf(u32),
    /// `DCSC P`: the PEM credential for data connections. `None` is `DCSC D`, back to that of the login.
    Dcsc(Option<Vec<u8>>),
    /// `DCAU S`: the peer of data connections must have this subject.
    DcauSubject(String),
    /// Gives the checksum that the next upload must have.
    Scks {
        /// The name of the algorithm.
        algorithm: String,
        /// The digest, in hexadecimal.
        digest: String,
    },
    /// Sets the time of the last change. SITE UTIME is read as this too.
    Mfmt {
        /// The new time.
        time: SystemTime,
        /// The file or folder.
        path: String,
    },
    /// SITE CHMOD: sets the permission bits.
    Chmod {
        /// The new bits.
        mode: u32,
        /// The file or folder.
        path: String,
    },
    /// MLSD on the control connection.
    Mlsc(String),
    /// LIST on the control connection; with an empty path, the state of the session.
    Stat(String),
    /// Asks for the current folder.
    Pwd,
    /// Changes the current folder.
    Cwd(String),
    /// Changes to the parent folder.
    Cdup,
    /// Makes a folder.
    Mkd(String),
    /// Removes an empty folder.
    Rmd(String),
    /// Removes a file.
    Dele(String),
    /// Names what to rename.
    Rnfr(String),
    /// Gives the new name.
    Rnto(String),
    /// Asks for a file's length.
    Size(String),
    /// Asks for the time of the last change.
    Mdtm(String),
    /// Asks for the facts of one entry. Here and in the listings, an empty path is the current folder.
    Mlst(String),
    /// Lists a folder with facts.
    Mlsd(String),
    /// Lists all below a folder with facts.
    Mlsr(String),
    /// Lists names. Here, in LIST and in STAT, options of `ls` may stand before the path.
    Nlst(String),
    /// Lists as `ls -l` does.
    List(String),
    /// Asks for a checksum.
    Cksm {
        /// The name of the algorithm.
        algorithm: String,
        /// The first byte.
        offset: u64,
        /// The number of bytes; `None` reaches to the end.
        length: Option<u64>,
        /// The file.
        path: String,
    },
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auth(mechanism) => write!(f, "AUTH {mechanism}"),
            Self::Adat(token) => write!(f, "ADAT {}", BASE64_STANDARD.encode(token)),
            Self::Enc(token) => write!(f, "ENC {}", BASE64_STANDARD.encode(token)),
            Self::User(name) => write!(f, "USER {name}"),
            Self::Pass(password) => write!(f, "PASS {password}"),
            Self::Quit => f.write_str("QUIT"),
            Self::Noop => f.write_str("NOOP"),
            Self::Syst => f.write_str("SYST"),
            Self::Feat => f.write_str("FEAT"),
            Self::Help => f.write_str("SITE HELP"),
            Self::ClientInfo(text) => write!(f, "SITE CLIENTINFO {text}"),
            Self::SiteUser(command) => write!(f, "SITE USER {command}"),
            Self::Extension(call) => call.fmt(f),
            Self::OptsUtf8 => f.write_str("OPTS UTF8 ON"),
            Self::OptsMlst(facts) => {
                f.write_str("OPTS MLST ")?;
                facts.iter().try_for_each(|fact| write!(f, "{fact};"))
            }
            Self::OptsRetr { parallelism: n } => write!(f, "OPTS RETR Parallelism={n},{n},{n};"),
            Self::Type(TransferType::Ascii) => f.write_str("TYPE A"),
            Self::Type(TransferType::Image) => f.write_str("TYPE I"),
            Self::Mode(Mode::Stream) => f.write_str("MODE S"),
            Self::Mode(Mode::Extended) => f.write_str("MODE E"),
            Self::StruFile => f.write_str("STRU F"),
            Self::Dcau(DataAuth::None) => f.write_str("DCAU N"),
            Self::Dcau(DataAuth::SameUser) => f.write_str("DCAU A"),
            Self::Pbsz(size) => write!(f, "PBSZ {size}"),
            Self::Prot(Protection::Clear) => f.write_str("PROT C"),
            Self::Prot(Protection::Safe) => f.write_str("PROT S"),
            Self::Prot(Protection::Private) => f.write_str("PROT P"),
            Self::Pasv => f.write_str("PASV"),
            Self::Epsv(None) => f.write_str("EPSV"),
            Self::Epsv(Some(family)) => write!(f, "EPSV {family}"),
            Self::Port(target) => write!(f, "PORT {}", address::host_port(*target)),
            Self::Eprt(target) => write!(f, "EPRT {}", address::extended(*target)),
            Self::Allo(size) => write!(f, "ALLO {size}"),
            Self::Stor(path) => write!(f, "STOR {path}"),
            Self::Retr(path) => write!(f, "RETR {path}"),
            Self::Appe(path) => write!(f, "APPE {path}"),
            Self::Rest(held) => write!(f, "REST {held}"),
            Self::Eret { module, path } => write!(f, "ERET {module} {path}"),
            Self::Esto { module, path } => write!(f, "ESTO {module} {path}"),
            Self::Get(request) => write!(f, "GET {request}"),
            Self::Put(request) => write!(f, "PUT {request}"),
            Self::Abor => f.write_str("ABOR"),
            Self::Spas => f.write_str("SPAS"),
            Self::Spor(targets) => {
                f.write_str("SPOR")?;
                targets.iter().try_for_each(|target| write!(f, " {}", address::of_stripe(*target)))
            }
            Self::EpsvAll => f.write_str("EPSV ALL"),
            Self::OptsPasv { delayed } => write!(f, "OPTS PASV AllowDelayed={};", u8::from(*delayed)),
            Self::OptsSend { layout, parallelism, markers } => {
                f.write_str("OPTS RETR ")?;
                layout.map_or(Ok(()), |layout| layout.fmt(f))?;
                parallelism.map_or(Ok(()), |n| write!(f, "Parallelism={n},{n},{n};"))?;
                markers.map_or(Ok(()), |seconds| write!(f, "markers={seconds};"))
            }
            Self::OptsCksm(seconds) => write!(f, "OPTS CKSM markers={seconds};"),
            Self::OptsSite(seconds) => write!(f, "OPTS SITE markers={seconds};"),
            Self::OptsMlsr { facts, continues, follows_links } => {
                f.write_str("OPTS MLSR ")?;
                facts.iter().try_for_each(|fact| write!(f, "{fact};"))?;
                let on_error = continues.map(|continues| if continues { "continue" } else { "fail" });
                on_error.map_or(Ok(()), |action| write!(f, "onerror={action};"))?;
                follows_links.map_or(Ok(()), |follows| write!(f, "TraverseSymbolicLinks={follows};"))
            }
            Self::TrevPerf(seconds) => write!(f, "TREV PERF {seconds}"),
            Self::TrevRestart(seconds) => write!(f, "TREV RESTART {seconds}"),
            Self::Lang => f.write_str("LANG EN"),
            Self::DefaultStack => f.write_str("SITE SETNETSTACK default"),
            Self::WhoAmI => f.write_str("SITE WHOAMI"),
            Self::Version => f.write_str("SITE VERSION"),
            Self::TaskId(id) => write!(f, "SITE TASKID {id}"),
            Self::StorAttr { modified, md5 } => {
                f.write_str("SITE STORATTR ")?;
                modified.map_or(Ok(()), |time| write!(f, "modify={};", time::format(time)))?;
                md5.as_ref().map_or(Ok(()), |digest| write!(f, "checksum.md5={digest};"))
            }
            Self::Rdel(path) => write!(f, "SITE RDEL {path}"),
            Self::Trnc { length, path } => write!(f, "SITE TRNC {length} {path}"),
            Self::Sbuf(size) => write!(f, "SBUF {size}"),
            Self::Dcsc(Some(pem)) => write!(f, "DCSC P {}", BASE64_STANDARD.encode(pem)),
            Self::Dcsc(None) => f.write_str("DCSC D"),
            Self::DcauSubject(subject) => write!(f, "DCAU S {subject}"),
            Self::Scks { algorithm, digest } => write!(f, "SCKS {algorithm} {digest}"),
            Self::Mfmt { time, path } => write!(f, "MFMT {} {path}", time::format(*time)),
            Self::Chmod { mode, path } => write!(f, "SITE CHMOD {mode:04o} {path}"),
            Self::Mlsc(path) => with_optional_path(f, "MLSC", path),
            Self::Stat(path) => with_optional_path(f, "STAT", path),
            Self::Pwd => f.write_str("PWD"),
            Self::Cwd(path) => write!(f, "CWD {path}"),
            Self::Cdup => f.write_str("CDUP"),
            Self::Mkd(path) => write!(f, "MKD {path}"),
            Self::Rmd(path) => write!(f, "RMD {path}"),
            Self::Dele(path) => write!(f, "DELE {path}"),
            Self::Rnfr(path) => write!(f, "RNFR {path}"),
            Self::Rnto(path) => write!(f, "RNTO {path}"),
            Self::Size(path) => write!(f, "SIZE {path}"),
            Self::Mdtm(path) => write!(f, "MDTM {path}"),
            Self::Mlst(path) => with_optional_path(f, "MLST", path),
            Self::Mlsd(path) => with_optional_path(f, "MLSD", path),
            Self::Nlst(path) => with_optional_path(f, "NLST", path),
            Self::Mlsr(path) => with_optional_path(f, "MLSR", path),
            Self::List(path) => with_optional_path(f, "LIST", path),
            Self::Cksm { algorithm, offset, length, path } => {
                write!(f, "CKSM {algorithm} {offset} {} {path}", length.map_or(-1, i128::from))
            }
        }
    }
}

fn with_optional_path(f: &mut fmt::Formatter<'_>, verb: &str, path: &str) -> fmt::Result {
    if path.is_empty() { f.write_str(verb) } else { write!(f, "{verb} {path}") }
}
