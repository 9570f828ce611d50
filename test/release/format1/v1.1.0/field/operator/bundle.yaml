format: 1
signed: true
sites: [north, south]
