//! The byte form of the messages. MCData follows TS 24.282 15.1.14 to 15.1.17 and 15.2; the MCPTT
//! and MCVideo codings and the carrier octets are those that other implementations use.

use std::{fmt, str::FromStr};

use mcalert_model::{IdError, Service};

use crate::{Kind, Location, Message, Spelled};

/// The largest UDP payload over IPv4.
const MAX_DATAGRAM: usize = 65_507;
const PROTECTED: u8 = 0x40;
const AUTHENTICATED: u8 = 0x80;

/// All that differs between the services.
#[derive(Clone, Copy)]
struct Coding {
    carrier: Option<u8>,
    always_carried: bool,
    /// The type of ALERT. ALERT ACK, CANCEL and CANCEL ACK follow it.
    first_type: u8,
    security_flags: u8,
    /// Without an IEI the organization is a mandatory element.
    organization_iei: Option<u8>,
    /// The first is written. ns-3 takes the standard's "78" for a decimal number.
    location_ieis: &'static [u8],
    cancel_has_sender: bool,
}

const MCPTT: Coding = Coding {
    carrier: None,
    always_carried: false,
    first_type: 0x11,
    security_flags: 0,
    organization_iei: None,
    location_ieis: &[0x78, 78],
    cancel_has_sender: true,
};
const CODINGS: [Coding; 3] = [
    MCPTT,
    Coding { carrier: Some(0x16), always_carried: true, first_type: 0x8f, ..MCPTT },
    Coding {
        carrier: Some(0x15),
        security_flags: PROTECTED | AUTHENTICATED,
        organization_iei: Some(0x7f),
        location_ieis: &[0x7e],
        cancel_has_sender: false,
        ..MCPTT
    },
];

/// Whether MCData is written behind its carrier octet. MCVideo always is, and MCPTT has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Carrier {
    #[default]
    Omit,
    Write,
}

/// A part of a message, for naming it in an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    MessageType,
    Group,
    Originator,
    Sender,
    Organization,
    Location,
    Unknown(u8),
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::MessageType => "message type",
            Self::Group => "group ID",
            Self::Originator => "originating user ID (originator)",
            Self::Sender => "sending user ID (sender)",
            Self::Organization => "organization name",
            Self::Location => "user location",
            Self::Unknown(iei) => return write!(f, "optional element {iei:#04x}"),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the message is truncated in its {0}")]
    Truncated(Field),
    #[error("message type {value:#04x} is reserved, or is no {} emergency alert message", service.title())]
    MessageType { service: Service, value: u8 },
    #[error("unsupported: the message type marks the message as {0} (TS 33.180)")]
    Unsupported(&'static str),
    #[error("the {0} is not UTF-8")]
    Encoding(Field),
    #[error("the {0} is unusable: {1}")]
    Id(Field, IdError),
    #[error("0x00 is no element identifier: the message may belong to another service")]
    ZeroIei,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the {0} makes the message too long for a datagram of {MAX_DATAGRAM} octets")]
pub struct EncodeError(Field);

impl Message {
    /// The payload of one UDP datagram.
    pub fn encode(&self, service: Service, carrier: Carrier) -> Result<Vec<u8>, EncodeError> {
        let coding = service.pick(CODINGS);
        let mut out = Vec::new();
        out.extend(coding.carrier.filter(|_| coding.always_carried || carrier == Carrier::Write));
        let offset = match self.kind {
            Kind::Alert { .. } => 0,
            Kind::AlertAck { .. } => 1,
            Kind::Cancel { .. } => 2,
            Kind::CancelAck { .. } => 3,
        };
        out.push(coding.first_type + offset);
        let mut put = |field, iei: Option<u8>, value: &[u8]| {
            out.extend(iei);
            let length = u16::try_from(value.len()).map_err(|_| EncodeError(field))?;
            out.extend(length.to_be_bytes());
            out.extend(value);
            if out.len() > MAX_DATAGRAM { Err(EncodeError(field)) } else { Ok(()) }
        };
        put(Field::Group, None, self.group.as_str().as_bytes())?;
        put(Field::Originator, None, self.originator.as_str().as_bytes())?;
        match &self.kind {
            Kind::Alert { organization, location } => {
                let name = organization.as_deref().unwrap_or_default();
                if !name.is_empty() || coding.organization_iei.is_none() {
                    put(Field::Organization, coding.organization_iei, name.as_bytes())?;
                }
                if let Some(location) = location.as_ref().filter(|l| !l.as_bytes().is_empty()) {
                    put(Field::Location, coding.location_ieis.first().copied(), location.as_bytes())?;
                }
            }
            Kind::Cancel { .. } if !coding.cancel_has_sender => {}
            _ => put(Field::Sender, None, self.sender().unwrap_or(&self.originator).as_str().as_bytes())?,
        }
        Ok(out)
    }

    /// Reads one datagram, with or without the service's carrier octet.
    pub fn decode(service: Service, datagram: &[u8]) -> Result<Self, DecodeError> {
        let coding = service.pick(CODINGS);
        let mut reader = Reader(datagram);
        let mut value = reader.octet(Field::MessageType)?;
        if Some(value) == coding.carrier {
            value = reader.octet(Field::MessageType)?;
        }
        let offset = (value & !coding.security_flags).wrapping_sub(coding.first_type);
        if offset > 3 {
            return Err(DecodeError::MessageType { service, value });
        }
        match value & coding.security_flags {
            0 => {}
            PROTECTED => return Err(DecodeError::Unsupported("protected")),
            AUTHENTICATED => return Err(DecodeError::Unsupported("authenticated")),
            _ => return Err(DecodeError::Unsupported("protected and authenticated")),
        }
        let group = reader.id(Field::Group)?;
        let originator = reader.id(Field::Originator)?;
        let kind = match offset {
            0 => reader.alert(coding)?,
            1 => Kind::AlertAck { sender: reader.id(Field::Sender)? },
            2 if coding.cancel_has_sender => Kind::Cancel { sender: Some(reader.id(Field::Sender)?) },
            2 => Kind::Cancel { sender: None },
            _ => Kind::CancelAck { sender: reader.id(Field::Sender)? },
        };
        while let Some(iei) = reader.iei() {
            reader.skip(iei)?;
        }
        Ok(Self { group, originator, kind })
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn iei(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn octet(&mut self, field: Field) -> Result<u8, DecodeError> {
        self.iei().ok_or(DecodeError::Truncated(field))
    }

    fn take(&mut self, length: usize, field: Field) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..length).ok_or(DecodeError::Truncated(field))
    }

    /// Format LV-E: two octets of length, then the value.
    fn value(&mut self, field: Field) -> Result<&'a [u8], DecodeError> {
        let length = u16::from_be_bytes([self.octet(field)?, self.octet(field)?]);
        self.take(length.into(), field)
    }

    fn id<T: FromStr<Err = IdError>>(&mut self, field: Field) -> Result<Spelled<T>, DecodeError> {
        let text = std::str::from_utf8(self.value(field)?).map_err(|_| DecodeError::Encoding(field))?;
        text.parse().map_err(|error| DecodeError::Id(field, error))
    }

    /// The rest of an alert. Options come in any order, and the first of a repeated one counts.
    fn alert(&mut self, coding: Coding) -> Result<Kind, DecodeError> {
        let (mut organization, mut location) = (None, None);
        if coding.organization_iei.is_none() {
            organization = Some(self.value(Field::Organization)?);
        }
        while let Some(iei) = self.iei() {
            if Some(iei) == coding.organization_iei {
                organization = organization.or(Some(self.value(Field::Organization)?));
            } else if coding.location_ieis.contains(&iei) {
                location = location.or(Some(self.value(Field::Location)?));
            } else {
                self.skip(iei)?;
            }
        }
        // A name in another encoding is no reason to lose an alert.
        let organization = organization.filter(|v| !v.is_empty()).map(|v| String::from_utf8_lossy(v).into());
        let location = location.filter(|v| !v.is_empty()).map(|v| Location::from_bytes(v.to_vec()));
        Ok(Kind::Alert { organization, location })
    }

    /// Passes an unknown element. One with bit 8 set is a single octet, and one from 0x70 up is TLV-E.
    /// Below that, 3GPP protocols have both TLV-E and TLV, so the length that fits decides.
    fn skip(&mut self, iei: u8) -> Result<(), DecodeError> {
        let field = Field::Unknown(iei);
        match (iei, self.0) {
            (0, _) => Err(DecodeError::ZeroIei),
            (0x80.., _) => Ok(()),
            (..0x70, [length @ 1..=255, ..]) if Reader(self.0).value(field).is_err() => {
                self.take(1 + usize::from(*length), field).map(drop)
            }
            _ => self.value(field).map(drop),
        }
    }
}
