//! The security mechanism of a control connection, and the two commands whose answer depends on it.

use blobferry_certs::FtpsSession;
use blobferry_ftp_proto::{Protection, Reply};

use crate::failure::{Outcome, refuse};

/// What protects the control connection.
#[derive(Clone, Default)]
pub(crate) enum Mechanism {
    #[default]
    Clear,
    Gsi,
    Ftps(FtpsSession),
}

impl Mechanism {
    pub(crate) fn pbsz(&self, size: u32) -> Outcome {
        match self {
            Self::Clear => Err(refuse(503, "PBSZ needs AUTH first.")),
            Self::Ftps(_) => Ok(Reply::new(200, "PBSZ=0")),
            Self::Gsi => Ok(Reply::new(200, format!("PBSZ={size}"))),
        }
    }

    /// The reply to PROT, if this mechanism allows that `level`.
    pub(crate) fn prot(&self, level: Protection) -> Outcome {
        if matches!(self, Self::Clear) && level != Protection::Clear {
            return Err(refuse(503, "PROT needs AUTH first."));
        }
        Ok(Reply::new(200, "Protection level set."))
    }
}
