# Each case sets up one exact order of events on the simulated machine.
foreach name : ['calling_off', 'capacity', 'cleaner_space', 'dead_segment', 'disk_retry',
  'failed_replace', 'gate', 'headers', 'healing', 'killed_process', 'last_copy', 'late_disk',
  'late_recovery', 'margin', 'oracle', 'page_store', 'rebuild_quorum', 'refill',
  'resumed_repair', 'retiring', 'scrub', 'stale_disk', 'unreadable', 'upgrade']
  sources = [name + '_test.c']
  if name in ['calling_off', 'gate', 'headers', 'retiring', 'unreadable']
    sources += ['gate_fixture.c', 'glitch.c']
  endif
  test('case_' + name,
    executable(name + '_test', sources, dependencies: [sim_dep, cmocka]),
    suite: ['cases', 'unit'], timeout: 120)
endforeach
