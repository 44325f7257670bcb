//! TLS and SCRAM, as libpq and OpenSSL speak them.

use std::process::Command;

use quire_harness::Cluster;
use tempfile::TempDir;

use crate::postgres::psql;
use crate::{QUIRE, run};

#[test]
fn libpq_verifies_the_certificate_and_binds_its_password_to_it() {
    // RFC 5929 defines no binding for an Ed25519 signature.
    for (algorithm, binding) in [
        ("-newkey rsa:2048 -sha256", "require"),
        ("-newkey rsa:2048 -sha512", "require"),
        ("-newkey ec -pkeyopt ec_paramgen_curve:P-384 -sha384", "require"),
        ("-newkey ed25519", "prefer"),
    ] {
        let (folder, mut cluster) = (TempDir::new().unwrap(), Cluster::empty(QUIRE));
        let [certificate, key] =
            ["node.crt", "node.key"].map(|name| folder.path().join(name).display().to_string());
        let node = cluster.add(&["--tls-cert", &certificate, "--tls-key", &key]);
        let request =
            format!("req -x509 -nodes -subj /CN=quire -addext subjectAltName=IP:{} {algorithm}", node.ip);
        run(Command::new("openssl").args(request.split(' ')).args(["-out", &certificate, "-keyout", &key]));
        node.start();
        node.sql("CREATE USER ann PASSWORD 'sesame'");

        let url = |password| {
            let target = format!("host={} port=5433 dbname=postgres user=ann password={password}", node.ip);
            format!("{target} sslmode=verify-full sslrootcert={certificate} channel_binding={binding}")
        };
        let long = "SELECT current_user || repeat('x', 1000) FROM generate_series(1, 5000)";
        assert_eq!(
            run(psql(&url("sesame")).args(["-Atc", long])),
            format!("ann{}\n", "x".repeat(1000)).repeat(5000)
        );
        let shown = run(psql(&url("sesame")).args(["-Atc", "SELECT ssl, version FROM pg_stat_ssl"]));
        assert_eq!(shown.lines().last(), Some("t|TLSv1.3"));
        let refusal = psql(&url("guess")).args(["-c", ""]).output().unwrap().stderr;
        assert!(
            String::from_utf8(refusal).unwrap().contains("password authentication failed for user \"ann\"")
        );
    }
}
