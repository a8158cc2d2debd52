subdir('code')
