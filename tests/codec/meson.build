codec_test_support = static_library('codec_test_support', 'reference.c', 'stripe.c',
  dependencies: [sdcode_dep, cmocka])

codec_tests = {}
foreach name : ['erasure', 'format', 'kernel', 'limits', 'published', 'verify']
  codec_tests += {name: executable(name + '_test', name + '_test.c',
    link_with: codec_test_support,
    link_args: name == 'limits' ? ['-Wl,--wrap=malloc,--wrap=calloc,--wrap=free'] : [],
    dependencies: [sdcode_dep, cmocka])}
  test('codec_' + name, codec_tests[name],
    args: name == 'published' ? [meson.project_source_root() / '..' / 'shared' / 'vectors'] : [],
    suite: 'codec',
    timeout: 300)
endforeach

# gf-complete takes other paths on processors without these.
foreach name : ['kernel', 'limits']
  test('codec_' + name + '_plain_gf_complete', codec_tests[name],
    env: ['GF_COMPLETE_DISABLE_SSSE3=1', 'GF_COMPLETE_DISABLE_SSE4_PCLMUL=1'],
    suite: 'codec',
    timeout: 300)
endforeach

test('codec_library', find_program('library.sh'),
  args: [executable('example', sdcode_example, dependencies: sdcode_shared_dep),
         sdcode_shared, files('../../codec/sdcode.h')],
  suite: 'codec')

# neon.sh builds its own copies; this one keeps the file under the project's warnings and linter.
executable('kernel_answers', 'kernel_answers.c', dependencies: sdcode_dep)
test('codec_neon', find_program('neon.sh'), suite: 'codec', timeout: 120)

codec_bats = find_program('bats', required: false)
if codec_bats.found()
  codec_path = environment()
  codec_path.prepend('PATH', meson.project_build_root() / 'tools' / 'code')
  test('codec_tool', codec_bats,
    args: files('sdfs-code.bats'),
    env: codec_path,
    depends: sdfs_code,
    suite: 'codec',
    timeout: 120)
endif
