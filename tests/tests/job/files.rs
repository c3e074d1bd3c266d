//! Files and folders as values.

use std::fs;
use std::os::unix::fs::symlink;

use job::{ErrorKind, Json};
use serde_json::json;
use tests::Sandbox;

/// Each entry of a folder, and then the contents of its files.
fn contents(sandbox: &Sandbox, folder: &str) -> String {
    let script = format!("cd {folder} && find . | sort && find . -type f | sort | xargs -r cat");
    sandbox.shell(&script).ok()
}

#[test]
fn a_folder_comes_back_as_it_was_at_the_commit() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("");
    let mut w = sandbox.attach(0).unwrap();
    let folder = sandbox.path("restart");
    sandbox.shell("mkdir -p restart/a/empty && cd restart && echo 1 >a/x && echo 2 >old").ok();
    w.begin().put_path("r", &folder).step(1).commit().unwrap();
    sandbox.shell("cd restart && rm old && echo 3 >new && touch nothing").ok();
    w.begin().put_path("r", &folder).step(2).commit().unwrap();
    assert_eq!(w.keys(), ["r", "r/a/x", "r/new", "r/nothing"]);
    let committed = contents(&sandbox, "restart");

    sandbox.shell("cd restart && echo torn >new && echo later >later && rm -r a").ok();
    assert!(w.get_path("r", &folder).unwrap());
    assert_eq!(contents(&sandbox, "restart"), committed);
    assert!(w.get_path("r", sandbox.path("else/where")).unwrap());
    assert_eq!(contents(&sandbox, "else/where"), committed);
    assert!(!w.get_path("absent", &folder).unwrap());
    assert_eq!(contents(&sandbox, "restart"), committed);

    w.begin().put_path("r", folder.join("new")).commit().unwrap();
    assert_eq!(w.keys(), ["r"]);
    assert!(w.get_path("r", sandbox.path("deep/file")).unwrap());
    assert_eq!(fs::read(sandbox.path("deep/file")).unwrap(), b"3\n");
}

#[test]
fn what_cannot_be_kept_fails_the_whole_commit() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("");
    let mut w = sandbox.attach(0).unwrap();
    let script = "mkdir link pipe name && ln -s . link/l && mkfifo pipe/p && \
                  touch \"name/$(printf '\\377')\"";
    sandbox.shell(script).ok();
    for (path, words) in [
        ("missing", "No such file"),
        ("link", "a link or a special file"),
        ("pipe", "a link or a special file"),
        ("pipe/p", "a link or a special file"),
        ("name", "not UTF-8"),
        (".", "holds the job's directory"),
        ("/proc/self/status", "its size changed"),
    ] {
        let error = w.begin().put("x", 1).put_path("r", sandbox.path(path)).commit().unwrap_err();
        assert!(error.to_string().contains(words), "{path}: {error}");
        assert!(w.keys().is_empty());
    }
}

#[test]
fn nothing_is_written_outside_the_folder() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("");
    let mut w = sandbox.attach(0).unwrap();
    let folder = sandbox.path("root/restart");
    sandbox.shell("mkdir -p root/restart root/outside && echo kept >root/outside/x").ok();
    symlink("../outside", folder.join("a")).unwrap();
    symlink("../outside/x", folder.join("b")).unwrap();
    let before = contents(&sandbox, "root");

    let absolute = sandbox.path("root/outside/y").display().to_string();
    for name in ["../outside/y", "a/../../outside/y", &absolute, "", "."] {
        for listing in
            [json!({"folders": [], "files": [name]}), json!({"folders": [name], "files": []})]
        {
            w.begin().put("r", Json(listing)).put(&format!("r/{name}"), "y").commit().unwrap();
            assert_eq!(w.get_path("r", &folder).unwrap_err().kind(), ErrorKind::Damaged, "{name}");
        }
    }
    w.put("r", Json(json!({"folders": ["a"], "files": ["a/x", "b"]}))).unwrap();
    assert_eq!(w.get_path("r", &folder).unwrap_err().kind(), ErrorKind::Damaged);
    w.put("number", 1).unwrap();
    assert_eq!(w.get_path("number", &folder).unwrap_err().kind(), ErrorKind::Type);
    w.begin().put("r/a/x", "1").put("r/b", "2").commit().unwrap();
    assert_eq!(w.get_path("r", sandbox.path(".")).unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(contents(&sandbox, "root"), before);

    assert!(w.get_path("r", &folder).unwrap());
    assert_eq!(contents(&sandbox, "root/restart"), ".\n./a\n./a/x\n./b\n12");
    assert_eq!(contents(&sandbox, "root/outside"), ".\n./x\nkept\n");
}
