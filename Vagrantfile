# A Debian 12 machine with a vault mounted at ~/vault:
#   vagrant up && vagrant ssh
# In it, `bvfs` is on PATH and /vagrant/scripts/test runs the tests.
Vagrant.configure("2") do |config|
  config.vm.box = "debian/bookworm64"
  config.vm.hostname = "bvfs"
  config.vm.synced_folder ".", "/vagrant", type: "rsync", rsync__exclude: [".venv/"]

  %w[virtualbox libvirt].each do |provider|
    config.vm.provider provider do |machine|
      machine.cpus = 2
      machine.memory = 4096
    end
  end

  # The virtual environment stays off the synced folder, which the host overwrites.
  config.vm.provision "install", type: "shell", inline: <<~SHELL
    set -eu
    echo 'export BVFS_VENV=$HOME/.local/lib/bvfs-venv' >/etc/profile.d/bvfs.sh
    ln -sf /vagrant/scripts/run /usr/local/bin/bvfs
  SHELL

  config.vm.provision "mount", type: "shell", privileged: false, run: "always", inline: <<~SHELL
    set -eu
    . /etc/profile.d/bvfs.sh
    mountpoint -q "$HOME/vault" || bvfs mount "$HOME/vault"
  SHELL
end
