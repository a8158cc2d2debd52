states = executable('states',
  files('history.c', 'history_moves.c', 'meeting.c', 'oracle.c', 'recovery.c', 'runs.c', 'search.c',
        'small_root.c', 'states.c', 'steps.c', 'world.c', 'world_moves.c'),
  dependencies: fs_dep)

# They have a suite of their own, which keeps them out of the slow runs under the sanitizers.
foreach name : ['worlds', 'histories']
  test('states_' + name, states, args: [name], suite: 'states', timeout: 300)
endforeach
