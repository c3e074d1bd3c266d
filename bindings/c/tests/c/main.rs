//! C and C++ programs, built against the installed library and run under the daemon.

mod protect;

use std::fs;
use std::path::{Path, PathBuf};

use tests::{Outcome, Sandbox, wait_until, workspace};

const C: &str = "cc -std=c99";
const CPP: &str = "c++ -std=c++11 -x c++";
// A space in the prefix reaches the compiler only through `eval`, as it does through make.
const SHARED: &str = "$(pkg-config --cflags --libs checkpointd) -Wl,-rpath,\\'$PWD/a prefix/lib\\'";
const STATIC: &str =
    "$(pkg-config --static --cflags --libs checkpointd | sed s/-lcheckpointd/-l:libcheckpointd.a/)";

fn package() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A sandbox with the library under `a prefix`, and `source` compiled to `./program`.
fn compiled(source: PathBuf, compiler: &str, libraries: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    let built = std::env::current_exe().unwrap().parent().unwrap().to_owned();
    let mut make = sandbox.command("make");
    make.current_dir(package()).arg("install-built").env("BUILT", built);
    make.env("PREFIX", sandbox.path("a prefix")).env("FC", "no-such-compiler");
    assert!(Outcome::of(&mut make).ok().contains("only the module's source is installed"));
    assert!(sandbox.path("a prefix/include/checkpointd/src/checkpointd.f90").exists());
    fs::copy(package().join("tests/c/expect.h"), sandbox.path("expect.h")).unwrap();
    fs::copy(source, sandbox.path("program.c")).unwrap();
    let script = format!(
        "export PKG_CONFIG_PATH=\"$PWD/a prefix/lib/pkgconfig\"
         eval {compiler} -Wall -Wextra -Wpedantic -Werror -pthread program.c -o program {libraries}"
    );
    sandbox.shell(&script).ok();
    sandbox
}

fn every_call_works(compiler: &str, libraries: &str) {
    let sandbox = compiled(package().join("tests/c/api.c"), compiler, libraries);
    if libraries == STATIC {
        fs::remove_dir_all(sandbox.path("a prefix")).unwrap();
    } else {
        assert!(sandbox.shell("ldd program").ok().contains("libcheckpointd.so.0 => /"));
    }
    sandbox.shell("./program").expect(1, &["not a worker of a job: ", "checkpointd run"]);
    sandbox.run("-n 2 --max-restarts 0", &["./program"]).ok();
    assert_eq!(sandbox.ctl(&["get", "text", "--rank", "0"]).ok().trim(), "hé");
}

#[test]
fn c_with_the_shared_library() {
    every_call_works(C, SHARED);
}

#[test]
fn c_with_the_static_library() {
    every_call_works(C, STATIC);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn c_on_a_joined_host() {
    let sandbox = compiled(package().join("tests/c/api.c"), C, SHARED);
    sandbox.write("token", "a secret of some length");
    let daemon =
        sandbox.start("-n 2 --max-restarts 0 --listen 127.0.0.1:0 --token-file token", &[]);
    let address = daemon.status().listen.unwrap();
    sandbox.shell(&format!("checkpointd join {address} -n 2 --token-file token -- ./program")).ok();
    daemon.wait().ok();
}

#[test]
fn cpp_with_the_shared_library() {
    every_call_works(CPP, SHARED);
}

#[test]
fn cpp_with_the_static_library() {
    every_call_works(CPP, STATIC);
}

#[test]
fn the_header_is_current() {
    let config = cbindgen::Config::from_file(package().join("cbindgen.toml")).unwrap();
    let source =
        cbindgen::Builder::new().with_config(config).with_src(package().join("src/lib.rs"));
    let path = package().join("include/checkpointd.h");
    let mut generated = Vec::new();
    source.generate().unwrap().write(&mut generated);
    if std::env::var_os("CHECKPOINTD_WRITE_HEADER").is_some() {
        fs::write(&path, &generated).unwrap();
    }
    assert!(fs::read(path).unwrap() == generated, "run `make -C bindings/c header`");
}

#[test]
fn the_manuals_program_runs() {
    let manual = fs::read_to_string(workspace().join("docs/c.md")).unwrap();
    let (program, _) = manual.split_once("```c\n").unwrap().1.split_once("```").unwrap();
    let source = Sandbox::default();
    let sandbox = compiled(source.write("manual.c", program), C, SHARED);
    sandbox.run("-n 2", &["./program"]).ok();
    assert_eq!(sandbox.job().snapshot().unwrap()[1].get("step").unwrap(), Some(100_000));
}

#[test]
fn monte_carlo_gives_the_same_bits_with_and_without_kills() {
    let sandbox = compiled(workspace().join("examples/montecarlo/montecarlo.c"), C, SHARED);
    let batch = |rank: usize| {
        sandbox.job().snapshot().unwrap()[rank].get::<u64>("batch").unwrap().unwrap_or(0)
    };
    // This run has no end, so every kill meets a worker that is under way.
    let daemon = sandbox.start("-n 3", &["./program", "1000000000"]);
    for rank in (0..3).cycle().take(9) {
        let before = batch(rank);
        wait_until("the worker commits", || batch(rank) > before + 1);
        daemon.kill_worker(rank);
    }
    daemon.stop();

    let batches = ((0..3).map(batch).max().unwrap() + 10).to_string();
    let finish = |directory: &str| {
        let said = sandbox.run(&format!("-n 3 --dir {directory}"), &["./program", &batches]).ok();
        let cut = job::open(sandbox.path(directory)).unwrap().snapshot().unwrap();
        let state = |state: &job::State| {
            ["generator", "hits"].map(|key| state.get::<Vec<u8>>(key).unwrap().unwrap())
        };
        let states: Vec<_> = cut.workers().iter().map(state).collect();
        (cut.shared().get::<f64>("pi").unwrap().unwrap(), states, said)
    };
    let killed = finish("checkpoints");
    let calm = finish("calm");
    assert_eq!(killed, calm);
    assert!((calm.0 - std::f64::consts::PI).abs() < 0.01, "{}", calm.0);
}
