project(
  'gdsurv',
  'c',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3.0',
  default_options: ['buildtype=release', 'b_ndebug=if-release'],
)

py = import('python').find_installation(pure: false)

subdir('src/gdcore')
install_subdir('python/gdsurv', install_dir: py.get_install_dir())
