//! Tokens, which let the peer that a user signed in at (the entry peer) act for that user.

use jiff::{SignedDuration, Timestamp};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use crate::{
    ErrorKind::{Internal, Unauthenticated},
    PeerId, PrivateKey, PublicKey, Result, Secret, Serial, UserName,
};

/// An ES256 JWT signed by the authority. It is valid only when presented by the peer that it names.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Token(Secret);

/// The claims in a token. They include no roles, because roles are looked up at each decision.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenClaims {
    #[serde(rename = "sub")]
    pub user: UserName,
    /// The entry peer.
    #[serde(rename = "azp")]
    pub peer: PeerId,
    /// The id of the password that the token was issued for. Changing or revoking that password
    /// invalidates the token.
    #[serde(rename = "sid")]
    pub credential: Serial,
    #[serde(rename = "iat", with = "jiff::fmt::serde::timestamp::second::required")]
    pub issued: Timestamp,
    #[serde(rename = "exp", with = "jiff::fmt::serde::timestamp::second::required")]
    pub expires: Timestamp,
}

impl TokenClaims {
    pub(crate) fn new(
        user: UserName,
        peer: PeerId,
        credential: Serial,
        now: Timestamp,
        lifetime: SignedDuration,
    ) -> Self {
        let expires = now.saturating_add(lifetime).unwrap_or(Timestamp::MAX);
        Self { user, peer, credential, issued: now, expires }
    }
}

impl Token {
    pub(crate) fn sign(claims: &TokenClaims, key: &PrivateKey) -> Result<Self> {
        let key = EncodingKey::from_ec_der(key.pkcs8());
        jsonwebtoken::encode(&Header::new(Algorithm::ES256), claims, &key)
            .map(|text| Self(text.into()))
            .map_err(|cause| Internal.because(format!("cannot sign a token: {cause}")))
    }

    /// Checks the signature, and that `presenter` is the peer to which the token is bound.
    ///
    /// This does not check expiry or revocation. They change over time, so the caller must check
    /// them at each use.
    pub fn verify(&self, authority: &PublicKey, presenter: PeerId) -> Result<TokenClaims> {
        let mut validation = Validation::new(Algorithm::ES256);
        validation.validate_exp = false;
        let key = DecodingKey::from_ec_der(authority.as_bytes());
        let claims = jsonwebtoken::decode::<TokenClaims>(self.as_str(), &key, &validation)
            .map_err(|_| Unauthenticated.because("the token was not signed by this VO"))?
            .claims;
        if claims.peer != presenter {
            return Err(Unauthenticated.because("the token belongs to another peer"));
        }
        Ok(claims)
    }

    pub fn as_str(&self) -> &str {
        self.0.reveal()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_valid_only_for_its_peer_and_its_authority() {
        let key = PrivateKey::generate().unwrap();
        let other = PrivateKey::generate().unwrap();
        let peer = PeerId([1; 16]);
        let now = Timestamp::from_second(1000).unwrap();
        let hour = SignedDuration::from_hours(1);
        let claims = TokenClaims::new("bob".parse().unwrap(), peer, Serial::random(), now, hour);
        let token = Token::sign(&claims, &key).unwrap();
        assert_eq!(token.verify(&key.public(), peer), Ok(claims));
        assert!(token.verify(&key.public(), PeerId([2; 16])).is_err());
        assert!(token.verify(&other.public(), peer).is_err());
        assert!(!format!("{token:?}").contains(token.as_str()));
    }
}
