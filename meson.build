project('sdfs', 'c',
  version: '0.1.0',
  meson_version: '>= 1.0.0',
  default_options: ['c_std=c17', 'buildtype=debugoptimized', 'warning_level=2', 'werror=true'])

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE', '-D_FILE_OFFSET_BITS=64', '-D_TIME_BITS=64',
  '-DSDFS_VERSION="@0@"'.format(meson.project_version()),
  '-Wconversion', '-Wshadow', '-Wmissing-prototypes', '-Wformat=2', '-Wvla',
  language: 'c')

# Includes are written from the top of the tree, so their direction can be checked.
top = include_directories('.')

threads = dependency('threads')
gf_complete = cc.find_library('gf_complete', has_headers: 'gf_complete.h')
xxhash = dependency('libxxhash', version: '>= 0.8.0')
sqlite = dependency('sqlite3', version: '>= 3.35')
jansson = dependency('jansson')
fuse = dependency('fuse3', version: '>= 3.12')
libmount = dependency('mount')
cmocka = dependency('cmocka', required: get_option('tests'))

subdir('codec')
subdir('fs')
subdir('tools')
if cmocka.found()
  subdir('tests')
endif
