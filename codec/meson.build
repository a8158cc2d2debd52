sdcode_sources = files(
  'algebra.c', 'arena.c', 'checks.c', 'code.c', 'field.c', 'field_program.c', 'kernel.c',
  'kernels/portable.c', 'ring_compile.c', 'ring_run.c', 'search.c', 'solve.c', 'verify.c')
if host_machine.cpu_family() == 'x86_64'
  sdcode_sources += files(
    'kernels/avx2.c', 'kernels/avx2_gfni.c', 'kernels/avx512.c', 'kernels/avx512_gfni.c',
    'kernels/ssse3.c')
elif host_machine.cpu_family() == 'aarch64'
  sdcode_sources += files('kernels/neon.c')
endif

sdcode_static = static_library('sdcode', sdcode_sources,
  include_directories: top,
  dependencies: [gf_complete, threads],
  gnu_symbol_visibility: 'hidden',
  pic: true)
sdcode_dep = declare_dependency(
  link_with: sdcode_static,
  include_directories: top,
  dependencies: [gf_complete, threads])

sdcode_shared = shared_library('sdcode',
  link_whole: sdcode_static,
  dependencies: [gf_complete, threads],
  version: meson.project_version(),
  install: true)
install_headers('sdcode.h')
import('pkgconfig').generate(
  name: 'sdcode',
  description: 'Sector-Disk erasure codes',
  libraries: ['-L${libdir}', '-lsdcode'])
install_data('example.c', install_dir: get_option('datadir') / 'doc' / 'sdfs' / 'examples')

# The library as an outside program sees it.
sdcode_shared_dep = declare_dependency(
  link_with: sdcode_shared,
  include_directories: include_directories('.'))
sdcode_example = files('example.c')
