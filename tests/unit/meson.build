foreach name : ['capacity', 'disk', 'format', 'geometry', 'kill', 'last_copy', 'late',
  'pages', 'quorum', 'reap', 'replace', 'reserve', 'resume', 'resync', 'revive', 'scrub']
  test('unit_' + name,
    executable(name + '_test', name + '_test.c', dependencies: [sim_dep, cmocka]),
    suite: 'unit', timeout: 120)
endforeach
