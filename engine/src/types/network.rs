//! `inet` and `cidr`: an IPv4 or IPv6 address, with the length of its network's prefix.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{Type, text};
use crate::error::{Error, Result, SqlState};

#[derive(Clone, Copy, Debug)]
pub struct Network {
    pub address: IpAddr,
    prefix_bits: u8,
    /// A `cidr` has no bits after its prefix, and always shows its length. It equals the same `inet`.
    is_cidr: bool,
}

impl Network {
    /// `None` if the prefix is longer than the address.
    pub fn new(address: IpAddr, prefix_bits: i64) -> Option<Self> {
        let network = Network { address, prefix_bits: prefix_bits.try_into().ok()?, is_cidr: false };
        (network.prefix_bits <= network.width_bits()).then_some(network)
    }

    pub fn parse(ty: Type, input: &str) -> Result<Self> {
        let (address, prefix) =
            input.split_once('/').map_or((input, None), |(left, right)| (left, Some(right)));
        let read = || {
            let prefix = match prefix {
                Some(digits) => Some(digits.parse().ok().filter(|_| text::is_digits(digits))?),
                None => None,
            };
            if address.contains(':') {
                Network::new(IpAddr::V6(address.parse().ok()?), prefix.unwrap_or(128))
            } else {
                Network::parse_version_4(ty, address, prefix)
            }
        };
        let network = read().ok_or_else(|| text::invalid_syntax(ty, input))?;
        network.exactly(ty).ok_or_else(|| {
            Error::new(SqlState::INVALID_TEXT_REPRESENTATION, format!("invalid cidr value: \"{input}\""))
                .with_detail("Value has bits set to right of mask.")
        })
    }

    /// Bytes that are zero may be left off the end. A `cidr` then has the length of its historical class.
    fn parse_version_4(ty: Type, address: &str, prefix: Option<i64>) -> Option<Self> {
        let (mut bytes, mut written_bits) = ([0; 4], 0);
        for (index, digits) in address.split('.').enumerate() {
            *bytes.get_mut(index)? = digits.parse().ok().filter(|_| text::is_digits(digits))?;
            written_bits += 8;
        }
        let prefix = match (prefix, ty, bytes[0]) {
            (Some(bits), Type::Cidr, _) => bits,
            (None, Type::Cidr, 224) if written_bits == 8 => 4,
            (None, Type::Cidr, 240..) => 32,
            (None, Type::Cidr, 192..224) => written_bits.max(24),
            (None, Type::Cidr, 128..192) => written_bits.max(16),
            (None, Type::Cidr, _) => written_bits,
            (bits, ..) => Some(bits.unwrap_or(32)).filter(|bits| bits / 8 <= written_bits / 8)?,
        };
        Network::new(IpAddr::from(bytes), prefix)
    }

    /// As an `inet`, or as the `cidr` of its network.
    pub fn to_type(self, ty: Type) -> Self {
        let is_cidr = ty == Type::Cidr;
        Network { is_cidr, ..if is_cidr { self.with_bits(self.bits() & self.mask()) } else { self } }
    }

    /// The same, unless that would lose bits.
    pub fn exactly(self, ty: Type) -> Option<Self> {
        Some(self.to_type(ty)).filter(|converted| *converted == self)
    }

    pub fn data_type(self) -> Type {
        if self.is_cidr { Type::Cidr } else { Type::Inet }
    }

    pub fn prefix_bits(self) -> u8 {
        self.prefix_bits
    }

    pub fn width_bits(self) -> u8 {
        if self.address.is_ipv4() { 32 } else { 128 }
    }

    pub fn bits(self) -> u128 {
        match self.address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        }
    }

    /// An `inet` of the same family and prefix. Bits that the family lacks are dropped.
    pub fn with_bits(self, bits: u128) -> Self {
        let address = match self.address {
            IpAddr::V4(_) => Ipv4Addr::from_bits(bits as u32).into(),
            IpAddr::V6(_) => Ipv6Addr::from_bits(bits).into(),
        };
        Network { address, is_cidr: false, ..self }
    }

    /// The same address, with no network around it.
    pub fn host(self) -> Self {
        Network { prefix_bits: self.width_bits(), is_cidr: false, ..self }
    }

    /// Ones but for the bits after the prefix.
    pub fn mask(self) -> u128 {
        u128::MAX.checked_shl((self.width_bits() - self.prefix_bits).into()).unwrap_or(0)
    }

    /// Whether the other's network is this one's, or a part of it.
    pub fn contains(self, other: Self) -> bool {
        self.width_bits() == other.width_bits()
            && self.prefix_bits <= other.prefix_bits
            && (self.bits() ^ other.bits()) & self.mask() == 0
    }

    pub fn octets(self) -> Vec<u8> {
        self.bits().to_be_bytes()[16 - usize::from(self.width_bits() / 8)..].into()
    }

    /// The family, the prefix, whether it is a `cidr`, the address's length and the address.
    pub fn to_bytes(self) -> Vec<u8> {
        let family = if self.address.is_ipv4() { 2 } else { 3 };
        [&[family, self.prefix_bits, self.is_cidr.into(), self.width_bits() / 8], &self.octets()[..]].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&[family, prefix_bits, is_cidr, length], octets) = bytes.split_first_chunk()?;
        let address = match (family, length) {
            (2, 4) => IpAddr::V4(<[u8; 4]>::try_from(octets).ok()?.into()),
            (3, 16) => IpAddr::V6(<[u8; 16]>::try_from(octets).ok()?.into()),
            _ => return None,
        };
        Some(Network { is_cidr: is_cidr != 0, ..Network::new(address, prefix_bits.into())? })
    }

    /// What it sorts by, so that a network comes just before its parts.
    fn rank(self) -> (u8, u128, u8, u128) {
        (self.width_bits(), self.bits() & self.mask(), self.prefix_bits, self.bits())
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address {
            IpAddr::V6(_) if self.bits() >> 32 == 0 && self.bits() >> 16 != 0 => {
                write!(f, "::{}", Ipv4Addr::from_bits(self.bits() as u32))?;
            }
            address => write!(f, "{address}")?,
        }
        if self.is_cidr || self.prefix_bits < self.width_bits() {
            write!(f, "/{}", self.prefix_bits)
        } else {
            Ok(())
        }
    }
}

impl Ord for Network {
    fn cmp(&self, other: &Self) -> Ordering {
        self.rank().cmp(&other.rank())
    }
}

impl PartialOrd for Network {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Network {
    fn eq(&self, other: &Self) -> bool {
        self.rank() == other.rank()
    }
}

impl Eq for Network {}

impl Hash for Network {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.rank().hash(state);
    }
}
