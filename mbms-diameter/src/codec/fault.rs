//! Result codes, and the error answers made from them (RFC 6733 7).

use std::fmt;

use bytes::Bytes;

use super::dictionary::{
    Definition, ERROR_MESSAGE, EXPERIMENTAL_RESULT, EXPERIMENTAL_RESULT_CODE, FAILED_AVP,
    RESULT_CODE, THREE_GPP, VENDOR_ID,
};
use super::{Avp, Avps};

/// The outcome of a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ResultCode {
    /// A Result-Code.
    Base(u32),
    /// An Experimental-Result-Code of 3GPP.
    Experimental(u32),
}

macro_rules! result_codes {
    ($($name:ident = $kind:ident($code:literal) $words:literal,)*) => {
        impl ResultCode {
            $(
                #[doc = concat!($code, ": ", $words, ".")]
                pub const $name: Self = Self::$kind($code);
            )*

            fn words(self) -> &'static str {
                match self {
                    $(Self::$name => $words,)*
                    _ => "result",
                }
            }
        }
    };
}

result_codes! {
    SUCCESS = Base(2001) "success",
    COMMAND_UNSUPPORTED = Base(3001) "command unsupported",
    UNABLE_TO_DELIVER = Base(3002) "unable to deliver",
    REALM_NOT_SERVED = Base(3003) "realm not served",
    TOO_BUSY = Base(3004) "too busy",
    LOOP_DETECTED = Base(3005) "loop detected",
    APPLICATION_UNSUPPORTED = Base(3007) "application unsupported",
    INVALID_HEADER_BITS = Base(3008) "invalid header bits",
    UNKNOWN_PEER = Base(3010) "unknown peer",
    AVP_UNSUPPORTED = Base(5001) "AVP unsupported",
    UNKNOWN_SESSION = Base(5002) "unknown session",
    AUTHORIZATION_REJECTED = Base(5003) "authorization rejected",
    INVALID_AVP_VALUE = Base(5004) "invalid AVP value",
    MISSING_AVP = Base(5005) "missing AVP",
    AVP_OCCURS_TOO_MANY_TIMES = Base(5009) "AVP occurs too many times",
    NO_COMMON_APPLICATION = Base(5010) "no common application",
    UNSUPPORTED_VERSION = Base(5011) "unsupported version",
    UNABLE_TO_COMPLY = Base(5012) "unable to comply",
    INVALID_AVP_LENGTH = Base(5014) "invalid AVP length",
    INVALID_MESSAGE_LENGTH = Base(5015) "invalid message length",
    NO_COMMON_SECURITY = Base(5017) "no common security",
    OUT_OF_RESOURCES = Experimental(4121) "out of resources",
    START_INDICATION_ERROR = Experimental(5120) "START lacks an AVP",
    STOP_INDICATION_ERROR = Experimental(5121) "STOP without START",
    UNKNOWN_SERVICE_AREA = Experimental(5123) "service area unknown or unavailable",
}

impl ResultCode {
    /// Whether this is of the class 2xxx.
    pub fn is_success(self) -> bool {
        self.number() / 1000 == 2
    }

    /// Whether the request never reached a server that was able to look at it.
    pub fn is_undelivered(self) -> bool {
        matches!(self, Self::Base(3002..=3006))
    }

    /// RFC 6733 7.1.3: these answers carry the E bit.
    pub(crate) fn is_protocol_error(self) -> bool {
        matches!(self, Self::Base(3000..=3999))
    }

    pub(crate) fn number(self) -> u32 {
        let (Self::Base(code) | Self::Experimental(code)) = self;
        code
    }

    pub(crate) fn of(answer: &Avps) -> Option<Self> {
        let experimental = || {
            answer
                .peek::<Avps>(&EXPERIMENTAL_RESULT)?
                .peek(&EXPERIMENTAL_RESULT_CODE)
        };
        let base = answer.peek(&RESULT_CODE).map(Self::Base);
        base.or_else(|| experimental().map(Self::Experimental))
    }

    pub(crate) fn to_avps(self) -> Avps {
        match self {
            Self::Base(code) => Avps::default().with(&RESULT_CODE, &code),
            Self::Experimental(code) => {
                let members = Avps::default()
                    .with(&VENDOR_ID, &THREE_GPP)
                    .with(&EXPERIMENTAL_RESULT_CODE, &code);
                Avps::default().with(&EXPERIMENTAL_RESULT, &members)
            }
        }
    }
}

impl fmt::Display for ResultCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.words(), self.number())
    }
}

/// Why a request is refused: all that its answer has to say.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {}", message.escape_debug())]
#[non_exhaustive]
pub struct Fault {
    /// The Result-Code.
    pub code: ResultCode,
    /// The Error-Message.
    pub message: String,
    /// The content of Failed-AVP.
    pub failed_avp: Option<Avp>,
}

impl Fault {
    /// A fault that no single AVP is to blame for.
    pub fn new(code: ResultCode, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
            failed_avp: None,
        }
    }

    pub(crate) fn about(code: ResultCode, avp: Avp, problem: &str) -> Self {
        Self {
            code,
            message: format!("{} {problem}", avp.name()),
            failed_avp: Some(avp),
        }
    }

    pub(crate) fn missing(definition: &Definition) -> Self {
        let example = Avp::new(definition, &Bytes::new()).emptied();
        Self::about(ResultCode::MISSING_AVP, example, "is missing")
    }

    pub(crate) fn invalid_value(avp: &Avp, problem: &str) -> Self {
        Self::about(ResultCode::INVALID_AVP_VALUE, avp.clone(), problem)
    }

    pub(crate) fn invalid_length(avp: &Avp) -> Self {
        Self::about(
            ResultCode::INVALID_AVP_LENGTH,
            avp.emptied(),
            "has a wrong length",
        )
    }

    /// The fault that an answer reports, if it is no success.
    pub(crate) fn of(answer: &Avps) -> Option<Self> {
        let Some(code) = ResultCode::of(answer) else {
            return Some(Self::missing(&RESULT_CODE));
        };
        (!code.is_success()).then(|| Self {
            code,
            message: answer
                .peek(&ERROR_MESSAGE)
                .unwrap_or_else(|| "no reason given".into()),
            failed_avp: answer
                .peek::<Avps>(&FAILED_AVP)
                .and_then(|failed| failed.iter().next().cloned()),
        })
    }

    /// What goes in the answer besides the result code.
    pub(crate) fn details(&self) -> Avps {
        let failed = self.failed_avp.clone().map(|avp| Avps::from_iter([avp]));
        Avps::default()
            .with(&ERROR_MESSAGE, &self.message)
            .with(&FAILED_AVP, &failed)
    }
}
