#!/usr/bin/env bats
# demo.bats: tools/demo.sh does what it shows, and cleans up whether or not it works.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

# demo CODE FOLDER: the demo exits with that code, and leaves no file or mount behind.
demo() {
    mkdir "$SCRATCH/temporary"
    TMPDIR=$SCRATCH/temporary exits "$1" "$TOP/tools/demo.sh" "$2"
    assert_equal "$(ls -A "$SCRATCH/temporary")$(mounts_under "$SCRATCH/temporary")" ""
}

@test "the demo loses a disk and two sectors of a real tree, and repairs them" {
    demo 0 /usr/include/linux
    assert_contains "$OUT" '$ sdfs-scrub repair disk1'
    assert_equal "$(grep -c '^Every file matches' <<<"$OUT")" 2
    assert_matches "$OUT" degraded
    assert_matches "$OUT" healthy
}

@test "the demo takes a tiny folder with an awkward name and a pipe" {
    local folder="$SCRATCH/it's -a \$folder"
    mkdir "$folder"
    echo x >"$folder/"$'one\nfile'
    mkfifo "$folder/pipe"
    demo 0 "$folder"
}

@test "the demo fails when a step does" {
    mkdir -p "$SCRATCH/broken/tools"
    ln -s "$(command -v sdfs)" "$SCRATCH/broken/tools/sdfs"
    ln -s /bin/true "$SCRATCH/broken/tools/sdfs-scrub"
    BUILD=$SCRATCH/broken demo 1 /usr/include/linux/netfilter
    assert_contains "$ERR" "exited with 0, not 1"
}
