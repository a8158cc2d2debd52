# These link only with clang. tests/sim/sanitize.sh builds and runs them.
foreach name : ['label', 'root', 'pages', 'records']
  executable('fuzz_' + name, name + '.c', 'specimen.c',
    dependencies: sim_dep, link_args: '-fsanitize=fuzzer', build_by_default: false)
endforeach

executable('fuzz_request', 'request.c',
  dependencies: [sim_dep, fuse_dep], link_args: '-fsanitize=fuzzer', build_by_default: false)
