#!/usr/bin/env bash
# Install a wheel or a git URL into a new environment, and use it there, away from the checkout and from all caches.
#   tools/check_install.sh dist/nadir_zoo-*.whl
#   tools/check_install.sh "git+file://$PWD"
# Further arguments go to pip. It needs Linux, whose `unshare` takes the network away.
set -euo pipefail
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
"${PYTHON:-python3}" -m venv "$folder/env"
"$folder/env/bin/pip" install "$@"
cd "$folder"

offline() {
    echo "== $*" >&2
    unshare --map-root-user --net env -i LANG=C.UTF-8 HOME="$folder" PATH="$folder/env/bin" "$@"
}

image=$(env/bin/python -I -c "from zoo.cli.demo import IMAGE; print(IMAGE)")
mkdir -p data/images data/masks
cp "$image" data/images/scene.jpg
offline zoo demo -o demo
cp demo/demo_map.tif data/masks/scene.tif

offline zoo list --json > models.json
models=$(env/bin/python -c '
import json
for model in json.load(open("models.json")):
    print(*(model["task"] + "=" + model["name"] + ":" + tag for tag in model["weights"]))')
for entry in $models; do
    model=${entry#*=}
    if [[ $entry == select=* ]]; then
        offline zoo select data/images/scene.jpg --model "$model" --inside 200,200 -o "${model/:/_}.tif"
    else
        offline zoo predict data/images/scene.jpg --model "$model" -o "${model/:/_}.tif"
    fi
done
offline zoo describe data/images/scene.jpg
offline zoo leaderboard -o pages
offline zoo fit finetune --data data -o run --minutes 1 --stray ignore  # the map has classes of a few pixels
offline zoo predict data/images/scene.jpg --model run -o tuned.tif
echo "The install works."
