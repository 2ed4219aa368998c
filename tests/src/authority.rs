//! A certificate authority for one test.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let key = KeyPair::generate().expect("a key can be made");
        Self(CertifiedIssuer::self_signed(params, key).expect("a certificate can be made"))
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for 127.0.0.1, and its key, as PEM.
    pub fn issue(&self) -> (String, String) {
        let key = KeyPair::generate().expect("a key can be made");
        let signed =
            CertificateParams::new(["127.0.0.1".to_owned()]).and_then(|it| it.signed_by(&key, &self.0));
        (signed.expect("a certificate can be made").pem(), key.serialize_pem())
    }
}
