use std::fs;

use mlcache_host::{Gauge, Memory};

const MB: u64 = 1 << 20;
const MEMINFO: (&str, &str) = (
    "proc/meminfo",
    "MemTotal: 8388608 kB\nMemFree: 1048576 kB\nMemAvailable: 6291456 kB\nSwapTotal: 2048 kB\nSwapFree: 1024 kB\n\
     Dirty: 1024 kB\nWriteback: 1024 kB\nWritebackTmp: 77 kB\nCommitLimit: 4194304 kB\nCommitted_AS: 3145728 kB\n",
);

/// The total, what is free and what is available, in megabytes.
fn read(files: &[(&str, &str)]) -> ([u64; 3], Memory) {
    let root = tempfile::tempdir().unwrap();
    for (name, text) in files.iter().chain([&MEMINFO]) {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let memory = Gauge::under(root.path()).read().unwrap();
    (
        [memory.total, memory.free, memory.available].map(|bytes| bytes / MB),
        memory,
    )
}

#[test]
fn dirty_pages_are_not_available_and_strict_overcommit_is_a_limit() {
    let (sizes, memory) = read(&[]);
    assert_eq!(
        (sizes, memory.swapped, memory.refaulted),
        ([8192, 1024, 6142], MB, None)
    );
    let (_, strict) = read(&[("proc/sys/vm/overcommit_memory", "2\n")]);
    assert_eq!(
        [memory.uncommitted, strict.uncommitted],
        [None, Some((1024 * MB, 4096 * MB))]
    );
}

#[test]
fn a_v2_limit_on_a_parent_group_counts() {
    let (sizes, memory) = read(&[
        ("proc/self/cgroup", "0::/db.slice/mlcache.service\n"),
        (
            "proc/self/mountinfo",
            "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n",
        ),
        ("sys/fs/cgroup/db.slice/mlcache.service/memory.max", "max\n"),
        ("sys/fs/cgroup/db.slice/memory.max", "1073741824\n"),
        ("sys/fs/cgroup/db.slice/memory.high", "943718400\n"),
        ("sys/fs/cgroup/db.slice/memory.current", "838860800\n"),
        (
            "sys/fs/cgroup/db.slice/memory.stat",
            "shmem 104857600\nfile_dirty 10485760\ninactive_file 209715200\nactive_file 104857600\n\
             workingset_refault_anon 9\nworkingset_refault_file 0\n",
        ),
    ]);
    assert_eq!((sizes, memory.refaulted), ([900, 100, 390], Some(0)));
}

#[test]
fn a_container_finds_its_v1_group_at_the_top_of_the_mount() {
    let (sizes, _) = read(&[
        (
            "proc/self/cgroup",
            "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/\n",
        ),
        (
            "proc/self/mountinfo",
            "8 7 0:1 /docker/a /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu,cpuacct\n\
             9 7 0:2 /docker/a /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n",
        ),
        ("sys/fs/cgroup/memory/memory.limit_in_bytes", "524288000\n"),
        ("sys/fs/cgroup/memory/memory.usage_in_bytes", "524288000\n"),
        (
            "sys/fs/cgroup/memory/memory.stat",
            "active_file 1\ntotal_writeback 1048576\ntotal_inactive_file 52428800\ntotal_active_file 0\n",
        ),
    ]);
    assert_eq!(sizes, [500, 0, 49]);
}

#[test]
fn this_machine_can_be_read() {
    let memory = Gauge::of_this_process().read().unwrap();
    assert!(memory.free <= memory.available && (1..=memory.total).contains(&memory.available));
}
