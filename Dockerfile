# docker build -t ppstrip --build-arg VERSION=1.2.3 .
ARG BUILDER=golang:1.26

FROM ${BUILDER} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN sh scripts/build /out/ppstrip "${VERSION}"

FROM scratch
COPY --from=build /out/ppstrip /ppstrip
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/ppstrip"]
