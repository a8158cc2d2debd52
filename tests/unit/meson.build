foreach name : ['base', 'disk', 'format', 'gate', 'geometry']
  test('unit_' + name,
    executable(name + '_test', name + '_test.c', dependencies: [sim_dep, cmocka]),
    suite: 'unit', timeout: 120)
endforeach
