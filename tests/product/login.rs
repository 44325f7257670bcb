//! The client's side of passwords and TLS, in the shell and in the other commands.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::process::{Finished, Process, eventually, free_address, quire, run};
use crate::screen::Screen;

const PASSWORD: &str = "hün:ter/2";

/// A node with a password. Its certificate is for 127.0.0.1, and `ca.crt` has what it is signed by.
struct Guarded {
    _process: Process,
    address: SocketAddr,
    home: TempDir,
}

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(DnType::CommonName, name);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

impl Guarded {
    fn start() -> Guarded {
        let (root, key) = (authority("root"), KeyPair::generate().unwrap());
        let certificate =
            CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &root).unwrap();
        Guarded::with(&certificate.pem(), &key.serialize_pem(), &root.pem())
    }

    fn with(certificate: &str, key: &str, root: &str) -> Guarded {
        let (address, home) = (free_address(), TempDir::new().unwrap());
        let write = |name: &str, contents: &str| write_private(&home, name, contents.as_bytes());
        write("node.crt", certificate);
        write("node.key", key);
        write("ca.crt", root);
        write("other.crt", &authority("other").pem());
        let mut command = quire();
        command.current_dir(&home).env("QUIRE_PASSWORD", PASSWORD).args([
            "serve",
            "--tethered",
            "--data=data",
        ]);
        let process = Process::spawn(command.args([
            &format!("--listen={address}"),
            "--tls-cert=node.crt",
            "--tls-key=node.key",
        ]));
        eventually("the node listens", || TcpStream::connect(address).is_ok());
        Guarded { _process: process, address, home }
    }

    fn run(&self, arguments: &[&str], variables: &[(&str, &str)]) -> Finished {
        let finished = run(
            quire()
                .current_dir(&self.home)
                .env("HOME", self.home.path())
                .envs(variables.iter().copied())
                .args(arguments),
            "",
        );
        assert!(!format!("{finished:?}").contains("ter/2"), "{finished:?}");
        finished
    }

    /// What the shell says of its connection, or why it has none.
    fn try_with(&self, pairs: &str, variables: &[(&str, &str)]) -> Result<String, String> {
        let finished = self
            .run(&["-qw", &format!("port={} {pairs}", self.address.port()), "-c", r"\conninfo"], variables);
        assert!(matches!(finished.code, Some(0 | 2)), "{finished:?}");
        if finished.code == Some(0) { Ok(finished.stdout) } else { Err(finished.stderr) }
    }
}

fn write_private(home: &TempDir, name: &str, contents: &[u8]) {
    fs::write(home.path().join(name), contents).unwrap();
    fs::set_permissions(home.path().join(name), fs::Permissions::from_mode(0o600)).unwrap();
}

#[test]
fn a_password_comes_from_the_url_the_environment_or_the_file() {
    let node = Guarded::start();
    assert!(node.try_with("", &[]).unwrap_err().contains("PGPASSWORD or ~/.pgpass"));
    assert!(
        node.try_with("password=hunter/2", &[("PGPASSWORD", PASSWORD)])
            .unwrap_err()
            .contains("authentication failed")
    );
    node.try_with("", &[("PGPASSWORD", PASSWORD)]).unwrap();
    assert_eq!(
        node.run(&[&format!("postgresql://postgres:h%C3%BCn:ter%2F2@{}", node.address)], &[]).code,
        Some(0)
    );
    for mistake in [
        &["shell", "postgresql://postgres:hun:ter/2@db"][..],
        &["backup", "a", "b", "postgresql://a:hunter/2@db"],
    ] {
        assert_eq!(node.run(mistake, &[]).code, Some(1));
    }

    let lines =
        format!("# Mine\n*:*:*:ann:other\nlocalhost:{}:*:postgres:hün\\:ter/2\n", node.address.port());
    let windows = format!("\u{feff}{}", lines.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [lines.as_bytes(), windows.as_bytes(), &utf16, &encoding_rs::WINDOWS_1252.encode(&lines).0] {
        write_private(&node.home, ".pgpass", bytes);
        node.try_with("", &[]).unwrap();
    }
    write_private(&node.home, ".pgpass", lines.replace('\n', " \n").as_bytes());
    assert!(node.try_with("", &[]).unwrap_err().contains("ends with a space"));
    fs::set_permissions(node.home.path().join(".pgpass"), fs::Permissions::from_mode(0o644)).unwrap();
    assert!(node.try_with("", &[]).unwrap_err().contains("has group or world access"));
}

#[test]
fn each_sslmode_trusts_what_libpq_does() {
    let node = Guarded::start();
    for (pairs, expected) in [
        ("", Ok(true)),
        ("sslmode=disable", Ok(false)),
        ("sslmode=require channel_binding=require", Ok(true)),
        ("sslmode=disable channel_binding=require", Err("channel_binding is required")),
        ("sslmode=require sslrootcert=other.crt", Err("not signed by any root")),
        ("sslmode=verify-ca", Err("give sslrootcert")),
        ("sslmode=verify-ca sslrootcert=node.key", Err("holds no certificate")),
        ("sslmode=verify-ca sslrootcert=ca.crt host=localhost", Ok(true)),
        ("sslmode=verify-full sslrootcert=ca.crt host=localhost", Err("not valid for name \"localhost\"")),
        ("sslmode=verify-full sslrootcert=ca.crt", Ok(true)),
        ("sslrootcert=system", Err("not signed by any root")),
    ] {
        match (node.try_with(pairs, &[("PGPASSWORD", PASSWORD)]), expected) {
            (Ok(shown), Ok(is_encrypted)) => {
                assert_eq!(shown.contains("SSL connection"), is_encrypted, "{pairs}")
            }
            (Err(found), Err(complaint)) => assert!(found.contains(complaint), "{pairs}: {found}"),
            (found, _) => panic!("{pairs}: {found:?}"),
        }
    }
    let plain = crate::process::Server::start();
    let refused = run(quire().env("PGSSLMODE", "require").arg(plain.url()), "");
    assert!(refused.code == Some(2) && refused.stderr.contains("the server has no TLS"), "{refused:?}");
}

#[test]
fn a_self_signed_certificate_may_be_its_own_root() {
    let own = authority("localhost");
    let node = Guarded::with(&own.pem(), &own.key().serialize_pem(), &own.pem());
    let variables = [("PGPASSWORD", PASSWORD), ("PGSSLMODE", "verify-full"), ("PGSSLROOTCERT", "ca.crt")];
    node.try_with("host=localhost", &variables).unwrap();
    node.try_with("host=127.0.0.1", &variables).unwrap_err();
    node.try_with("host=localhost sslrootcert=other.crt", &variables).unwrap_err();
}

#[test]
fn backup_verify_and_check_log_in_as_the_shell_does() {
    let node = Guarded::start();
    let url = format!("postgresql://{}?sslmode=verify-full&channel_binding=require", node.address);
    for arguments in [&["backup", &url, "saved"][..], &["verify", &url], &["check", &url, "--duration=1"]] {
        for (password, root, code) in
            [("wrong", "ca.crt", 1), (PASSWORD, "other.crt", 1), (PASSWORD, "ca.crt", 0)]
        {
            let finished = node.run(arguments, &[("PGPASSWORD", password), ("PGSSLROOTCERT", root)]);
            assert_eq!(finished.code, Some(code), "{arguments:?} {finished:?}");
        }
    }
}

#[test]
fn a_terminal_is_asked_once_and_never_shown_a_password() {
    const ASKING: &str = "Password for user postgres:";
    let node = Guarded::start();
    let start = || Screen::start(node.home.path(), &["-p", &node.address.port().to_string()], &[]);
    let mut abandoned = start();
    abandoned.at(ASKING);
    abandoned.press("\x03");
    assert_eq!(abandoned.process.finish().code, Some(2));
    assert!(abandoned.echoes());

    let mut screen = start();
    screen.at(ASKING);
    screen.press(&format!("{PASSWORD}\r"));
    let shown = screen.until(|text| text.ends_with("postgres=#"));
    let prompt = shown.lines().last().unwrap();
    assert!(!shown.contains(PASSWORD));
    screen.enter(r"CREATE ROLE ann LOGIN; \c postgres", prompt);
    screen.enter(r"\password ann", "Enter new password for user \"ann\":");
    screen.press("it's new\r");
    screen.at("Enter it again:");
    screen.press("it's new\r");
    assert!(!screen.at(prompt).contains("it's"));
    screen.enter(r"\c - ann", "Password for user ann:");
    screen.press("it's new\r");
    screen.at(&prompt.replace('#', ">"));
}
