//! The reasons why, on some hosts, the driver cannot tell for sure which card an APDU was meant for.
//!
//! The driver finds them in `ifd/premise.rs`. They are defined here because a reader's status
//! carries them to `doctor`.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Weakness {
    #[error(
        "pcscd cannot see its own threads in /proc, so after a swap a client's first APDU \
         may be refused; none reaches the wrong card"
    )]
    NoProc,
    #[error(
        "the kernel does not count each thread's reads, so after a swap a busy client's first \
         APDU may be refused; none reaches the wrong card"
    )]
    NoCounter,
    #[error(
        "this pcscd reads its clients' sockets in an unknown way, so after a swap a busy \
         client's first APDU may be refused; none reaches the wrong card"
    )]
    OtherReads,
    #[error(
        "pcscd has run out of file descriptors since it started, and while that lasts a \
         client's first APDU after a swap may be refused; none reaches the wrong card"
    )]
    NoDescriptors,
    #[error(
        "the driver has failed to read pcscd's threads in /proc since pcscd started, and while \
         that lasts a client's first APDU after a swap may be refused; none reaches the wrong card"
    )]
    FailedCensus,
}

impl Weakness {
    pub fn fix(self) -> &'static str {
        match self {
            Self::NoProc => {
                "mount /proc for pcscd, and give its program no setuid, setgid or capability bits"
            }
            Self::NoCounter => "use a kernel with CONFIG_TASK_IO_ACCOUNTING",
            Self::OtherReads => "use a release of pcsc-lite from 1.9.9 to 2.5.1",
            Self::NoDescriptors => {
                "close the PC/SC contexts that applications leave open, or raise pcscd's \
                 LimitNOFILE; then restart pcscd"
            }
            Self::FailedCensus => "see pcscd's log for the error, mend that, and restart pcscd",
        }
    }
}
