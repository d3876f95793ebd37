# CONTRIBUTING.md says what this publishes, and which repository variables it reads.
name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+", "v[0-9]+.[0-9]+.[0-9]+-*"]

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}

defaults:
  run:
    shell: bash

jobs:
  versions:
    runs-on: ubuntu-24.04
    timeout-minutes: 5
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Check that the program and the chart have the tag's version
        run: |
          version=${GITHUB_REF_NAME#v}
          expect() { grep -Fxq "$1" "$2" || { echo "::error::$2 lacks the line $1"; exit 1; }; }
          expect "version = \"$version\"" Cargo.toml
          expect "version: $version" helm/tsig-proxy/Chart.yaml
          expect "appVersion: $version" helm/tsig-proxy/Chart.yaml

  package:
    needs: versions
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    # A program that is built on Debian 12 also runs on later releases. deploy/Dockerfile has the same Rust.
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Build and check the package
        env:
          MAINTAINER: ${{ vars.PACKAGE_MAINTAINER }}
        run: |
          deploy/install-packages.sh lintian=lintian
          package=$(deploy/debian/build.sh)
          lintian --fail-on error "$package"
      - uses: actions/upload-artifact@v4
        with:
          name: package
          path: target/debian/*.deb
          if-no-files-found: error

  publish:
    needs: package
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    permissions:
      contents: write
      packages: write
    env:
      # The context does not name GitHub's own registry, which is the one that takes the job's token.
      REGISTRY: ${{ vars.REGISTRY || 'ghcr.io' }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v4
        with:
          name: package
          path: release
      - name: Name the image and the chart
        run: |
          {
            echo "VERSION=${GITHUB_REF_NAME#v}"
            echo "IMAGE=$REGISTRY/${GITHUB_REPOSITORY_OWNER,,}/tsig-proxy"
            echo "CHARTS=oci://$REGISTRY/${GITHUB_REPOSITORY_OWNER,,}/charts"
          } >>"$GITHUB_ENV"
      - name: Build the image, and a chart that uses it
        run: |
          docker build -f deploy/Dockerfile -t "$IMAGE:$VERSION" \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
          docker run --rm "$IMAGE:$VERSION" --version
          yq -i '.image.repository = strenv(IMAGE)' helm/tsig-proxy/values.yaml
          helm lint helm/tsig-proxy
          helm package helm/tsig-proxy --destination release
      - name: Push the image and the chart
        env:
          LOGIN: ${{ vars.REGISTRY_USER || github.actor }}
          # The job's own token goes to no other registry.
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD || (!vars.REGISTRY && github.token) || '' }}
        run: |
          docker login "$REGISTRY" --username "$LOGIN" --password-stdin <<<"$PASSWORD"
          helm registry login "$REGISTRY" --username "$LOGIN" --password-stdin <<<"$PASSWORD"
          docker push "$IMAGE:$VERSION"
          helm push "release/tsig-proxy-$VERSION.tgz" "$CHARTS"
      - name: Publish the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        working-directory: release
        run: |
          # GitHub would rename a file with a tilde, and its checksum would then not be found.
          for file in *.deb; do [[ $file != *~* ]] || mv "$file" "${file//\~/-}"; done
          sha256sum -- *.deb *.tgz >SHA256SUMS
          options=()
          [[ $VERSION != *-* ]] || options=(--prerelease)
          gh release create "$GITHUB_REF_NAME" --verify-tag "${options[@]}" \
            --notes "The image is $IMAGE:$VERSION, and the chart is $CHARTS/tsig-proxy." -- *
