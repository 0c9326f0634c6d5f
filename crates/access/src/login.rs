//! What a user must show to log in, and from where.

use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use argon2::Argon2;
use argon2::password_hash::{PasswordHash, PasswordHasher, PasswordVerifier, SaltString};
use hothouse_core::{Result, err};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

pub type Sha256Digest = [u8; 32];

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Password {
    /// Any password will do.
    #[default]
    None,
    /// From the users file, which is where it stays: it is never stored.
    #[serde(skip)]
    Sha256(Sha256Digest),
    /// Argon2id over the SHA-256 of the password and `suffix`, so that a password that is given to us
    /// only as its SHA-256 gets the slow hash too.
    Argon2 {
        hash: String,
        suffix: String,
        /// HTTP clients log in with every request; only the first pays for the slow hash.
        #[serde(skip)]
        proven: Arc<OnceLock<blake3::Hash>>,
    },
}

impl Password {
    pub fn digest(password: &[u8], suffix: &str) -> Sha256Digest {
        Sha256::new().chain_update(password).chain_update(suffix).finalize().into()
    }

    pub fn digest_from_hex(text: &str) -> Result<Sha256Digest> {
        let mut digest = Sha256Digest::default();
        hex::decode_to_slice(text, &mut digest)
            .map_err(|_| err!(BadArguments, "A SHA-256 hash must be 64 hexadecimal digits"))?;
        Ok(digest)
    }

    /// The form in which a password is stored. Takes tens of milliseconds.
    pub fn slow_hash(digest: &Sha256Digest, suffix: &str) -> Result<Self> {
        let hash = SaltString::encode_b64(&rand::random::<[u8; 16]>())
            .and_then(|salt| Ok(Argon2::default().hash_password(digest, &salt)?.to_string()))
            .map_err(|error| err!(LogicalError, "Cannot hash the password: {error}"))?;
        Ok(Self::Argon2 { hash, suffix: suffix.to_owned(), proven: Arc::default() })
    }

    /// Whether the password is correct. `None` if only the slow hash can tell.
    pub fn check_quickly(&self, given: &[u8]) -> Option<bool> {
        match self {
            Self::None => Some(true),
            Self::Sha256(digest) => Some(Self::digest(given, "").ct_eq(digest).into()),
            // A mismatch gives `None`, so a wrong password always pays for the slow hash.
            Self::Argon2 { hash, proven, .. } => (*proven.get()? == proof(hash, given)).then_some(true),
        }
    }

    pub fn check(&self, given: &[u8]) -> bool {
        if let Some(is_correct) = self.check_quickly(given) {
            return is_correct;
        }
        let Self::Argon2 { hash, suffix, proven } = self else { return false };
        let is_right = PasswordHash::new(hash)
            .is_ok_and(|hash| Argon2::default().verify_password(&Self::digest(given, suffix), &hash).is_ok());
        if is_right {
            proven.get_or_init(|| proof(hash, given));
        }
        is_right
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::None => "no_password",
            Self::Sha256(_) | Self::Argon2 { .. } => "sha256_password",
        }
    }
}

fn proof(hash: &str, password: &[u8]) -> blake3::Hash {
    blake3::keyed_hash(blake3::hash(hash.as_bytes()).as_bytes(), password)
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind())
    }
}

/// The addresses that a user may connect from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<String>", try_from = "Vec<String>")]
pub struct Networks(Vec<IpNet>);

impl Networks {
    pub const NONE: Self = Self(Vec::new());

    pub fn any() -> Self {
        Self(vec![IpNet::V6(ipnet::Ipv6Net::default())])
    }

    pub fn is_any(&self) -> bool {
        self.0.iter().any(|network| matches!(network, IpNet::V6(network) if network.prefix_len() == 0))
    }

    /// Takes an address, a subnet as `10.0.0.0/8` or `10.0.0.0/255.0.0.0`, or `localhost`.
    pub fn allow(&mut self, text: &str) -> Result<()> {
        if text == "localhost" {
            return self.allow("127.0.0.0/8").and_then(|()| self.allow("::1"));
        }
        let with_mask = || {
            let (address, mask) = text.split_once('/')?;
            IpNet::with_netmask(address.parse().ok()?, mask.parse().ok()?).ok()
        };
        let network =
            text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from)).or_else(with_mask);
        self.0.push(
            network.ok_or_else(|| err!(BadArguments, "'{text}' is neither an IP address nor a subnet"))?,
        );
        Ok(())
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        let mapped = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().into(),
            IpAddr::V6(_) => address,
        };
        self.0.iter().any(|network| network.contains(&address) || network.contains(&mapped))
    }

    pub fn subnets(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(IpNet::to_string)
    }
}

impl Default for Networks {
    fn default() -> Self {
        Self::any()
    }
}

impl From<Networks> for Vec<String> {
    fn from(networks: Networks) -> Self {
        networks.subnets().collect()
    }
}

impl TryFrom<Vec<String>> for Networks {
    type Error = hothouse_core::Error;

    fn try_from(subnets: Vec<String>) -> Result<Self> {
        let mut networks = Self::NONE;
        subnets.iter().try_for_each(|subnet| networks.allow(subnet))?;
        Ok(networks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_password_becomes_quick() {
        let password = Password::slow_hash(&Password::digest(b"right", "salt"), "salt").unwrap();
        assert_eq!(password.check_quickly(b"right"), None);
        assert!(password.check(b"right"));
        assert_eq!(password.check_quickly(b"right"), Some(true));
        assert_eq!(password.check_quickly(b"wrong"), None);
        assert!(!password.check(b"wrong"));
    }

    #[test]
    fn networks_match_either_form_of_an_address() {
        let networks = Networks::try_from(vec!["10.0.0.0/255.255.0.0".into(), "::1".into()]).unwrap();
        let allowed = ["10.0.3.4", "::ffff:10.0.3.4", "::1", "10.1.0.1", "127.0.0.1"]
            .map(|address| networks.contains(address.parse().unwrap()));
        assert_eq!(allowed, [true, true, true, false, false]);
        assert!(Networks::any().contains("10.1.0.1".parse().unwrap()));
    }
}
