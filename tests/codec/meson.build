codec_test_support = static_library('codec_test_support', 'reference.c', 'stripe.c',
  dependencies: [sdcode_dep, cmocka])

foreach name : ['erasure']
  test('codec_' + name,
    executable(name + '_test', name + '_test.c',
      link_with: codec_test_support,
      dependencies: [sdcode_dep, cmocka]),
    suite: 'codec',
    timeout: 120)
endforeach
