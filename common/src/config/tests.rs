use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::*;

struct Files {
    folder: TempDir,
    server: ServerConfig,
}

impl Files {
    fn new() -> Self {
        let specs = ["a=nas1:7400,zone=east,weight=3", "b=[fd00::2]:7400", "w=10.0.0.3:7400"];
        let mut servers = specs.map(|text| parse_server(text).unwrap()).to_vec();
        servers[2].witness = true;
        let founding = BootstrapConfig { block_size: BlockSize::MIN, ring_size: Some(2), servers };
        let seeds = seeds(&founding.map().unwrap());
        let admin = AdminConfig::generate(seeds.clone()).unwrap();
        let mut server = admin.server_config(ServerId(0), &founding.servers[0], seeds).unwrap();
        server.founding = Some(founding);
        let files = Self { folder: TempDir::new().unwrap(), server };
        admin.save(&files.path("admin")).unwrap();
        files.server.save(&files.path("a")).unwrap();
        files
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name).with_extension("toml")
    }

    fn text(&self) -> String {
        fs::read_to_string(self.path("a")).unwrap()
    }

    fn load(&self, bytes: impl AsRef<[u8]>) -> Result<ServerConfig, ConfigError> {
        fs::write(self.path("edited"), bytes).unwrap();
        ServerConfig::load(&self.path("edited"))
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let files = Files::new();
    let text = files.text();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for bytes in [
        text.clone().into_bytes(),
        text.replace('\n', "\n  ").into_bytes(),
        [b"# caf\xe9\n", text.as_bytes()].concat(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
        text.replace("\"256MiB\"", "268435456").replace("\"10m\"", "600").into_bytes(),
    ] {
        assert_eq!(format!("{:?}", files.load(bytes).unwrap()), format!("{:?}", files.server));
    }
}

#[test]
fn an_error_names_the_file_the_line_and_the_fix() {
    let files = Files::new();
    for (good, bad, fix) in [
        ("memory =", "memroy =", "unknown key `memroy`: remove it, or change it to one of"),
        ("\"256MiB\"", "\"lots\"", "such as 512KiB"),
        ("\"256MiB\"", "256MiB", "with the quotes"),
        ("\"256MiB\"", "256", "give 64MiB or more"),
        ("\"10m\"", "\"10M\"", "minutes or months"),
        ("\"16MiB/s\"", "0", "give a higher one"),
        ("format = 1", "format = 2", "format version 2"),
        ("id = 0\n", "id = 1\n", "write id = 0"),
        ("\"nas1:7400\"\n", "\"nas1\"\n", "write HOST:PORT"),
        ("\"nas1:7400\"\n", "\"0.0.0.0:7400\"\n", "`listen`"),
        ("\"64KiB\"", "\"1MB\"", "power of two"),
    ] {
        let text = files.text();
        let line = text[..text.find(good).unwrap()].matches('\n').count() + 1;
        let message = files.load(text.replacen(good, bad, 1)).unwrap_err().to_string();
        assert!(message.contains(&format!("edited.toml:{line}: ")), "{message}");
        assert!(message.contains(fix) && !message.contains('\n'), "{message}");
    }
}

#[test]
fn each_command_takes_only_a_file_with_the_rights_it_needs() {
    let files = Files::new();
    assert_eq!(ClientConfig::load(&files.path("admin")).unwrap().servers, files.server.servers);
    for error in [
        ClientConfig::load(&files.path("a")).unwrap_err(),
        AdminConfig::load(&files.path("a")).unwrap_err(),
        ServerConfig::load(&files.path("admin")).unwrap_err(),
    ] {
        assert!(matches!(error, ConfigError::WrongKind { .. }), "{error}");
    }
}

#[test]
fn files_are_private_and_never_overwritten() {
    let files = Files::new();
    let admin = AdminConfig::load(&files.path("admin")).unwrap();
    assert!(!files.text().contains(&admin.authority.key));
    assert_eq!(fs::metadata(files.path("a")).unwrap().permissions().mode() & 0o777, 0o600);
    let before = files.text();
    assert!(admin.save(&files.path("a")).is_err());
    assert_eq!(files.text(), before);
}

#[test]
fn bad_server_descriptions_are_refused() {
    let texts = "a a=h a=h:0 a=h:70000 a=::1:7400 a=10.1:1 a=:1 ../a=h:1 admin=h:1 a=h:1,weight=0 \
                 a=h:1,rack=2 a=h:1,zone=";
    for text in texts.split(' ') {
        assert!(parse_server(text).is_err(), "{text}");
    }
    let twins = ["a=h:1", "b=h:1"].map(|text| parse_server(text).unwrap());
    assert_eq!(check_servers(&twins), Err(ValueError::Duplicate("h:1".into())));
}

#[test]
fn backup_settings_are_checked_and_outlive_a_rewrite_of_the_file() {
    let files = Files::new();
    let path = files.path("a");
    assert_eq!(UpkeepConfig::load(&path).unwrap(), UpkeepConfig::default());
    let refusal = files.load(files.text().replace("# backup_keep = 8", "backup_keep = 0"));
    assert!(refusal.unwrap_err().to_string().contains("from 1 to"));
    fs::write(&path, files.text().replace("# backup_keep = 8", "backup_keep = 3")).unwrap();
    files.server.replace(&path).unwrap();
    assert_eq!(UpkeepConfig::load(&path).unwrap().backup_keep.get(), 3);
    assert!(files.text().contains("# backup_interval"));
}
